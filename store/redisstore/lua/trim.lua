-- Applying the retention to the history.

-- probe_trim passes each command that a trim needs to try, with arguments that change nothing.
local function probe_trim(try)
  try('ZREM', ids_key, '')
  try('XRANGE', streams[1], '0', '0')
  try('XTRIM', streams[1], 'MAXLEN', '9007199254740991')
  try('HSET', state_key, 'format', '1')
end

local function over_limit(class) return count[class] > 1 and (count[class] > max_count or bytes[class] > max_bytes) end

-- trim drops the records of a class that exceed the retention. It returns true if it stopped at the limit per call.
local function trim(class)
  if count[class] == 0 or max_age == 0 and not over_limit(class) then return false end
  local oldest_kept = max_age > 0 and tonumber(now()) - max_age or 0
  local before, records_left, bytes_left = dropped[class], trim_records, trim_bytes
  local done, stopped, size = false, false, math.max(1, math.min(count[class] - max_count, 16))
  while not done and count[class] > 0 and (max_age > 0 or over_limit(class)) do
    local entries = call('XRANGE', streams[class], decimal(dropped[class] + 1), '+', 'COUNT', decimal(size))
    done, size = #entries == 0, math.min(size * 2, 16)
    local members = {} -- of ids_key, to remove in one call
    for _, entry in ipairs(entries) do
      local is_due = over_limit(class) or tonumber(entry[2][2]) < oldest_kept
      stopped = is_due and (records_left <= 0 or bytes_left <= 0)
      done = not is_due or stopped
      if done then break end
      -- An append has probed already. A server that takes no writes can still be read.
      if dropped[class] == before and operation ~= 'append' and not pcall(probe_trim, call) then return false end
      local id, length, seq = entry[2][4], #entry[2][6], string.match(entry[1], '^%d+')
      count[class], bytes[class], dropped[class] = count[class] - 1, bytes[class] - length, tonumber(seq)
      records_left, bytes_left = records_left - 1, bytes_left - length
      members[#members + 1] = id_member(id, seq)
    end
    if #members > 0 then call('ZREM', ids_key, unpack(members)) end
  end
  if dropped[class] ~= before then
    call('XTRIM', streams[class], 'MAXLEN', decimal(count[class]))
    unsaved[class] = true
  end
  return stopped
end

-- trim_and_save ends an operation's changes, and passes its arguments to save. It returns whether the retention
-- has more to drop, and what save returns.
local function trim_and_save(...)
  local more_updates, more_presence = trim(1), trim(2)
  return more_updates or more_presence, save(...)
end

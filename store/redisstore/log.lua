-- Every operation on a log. The layout is described in docs/formats.md. Nodes of
-- earlier releases run their own script on the same keys.
--
-- Redis does not undo a script that fails half way. So before its first change this
-- one tries each command that it will need, in a way that changes nothing.
local meta, ids, writer, trial = KEYS[1], KEYS[4], KEYS[5], KEYS[6]
local values, value_order = KEYS[7], KEYS[8]
local lanes = { KEYS[2], KEYS[3] }
local operation, spare_epoch, seen_epoch = ARGV[1], ARGV[2], ARGV[3]
local function argument(i) return tonumber(ARGV[i]) end
local seen_head, now, max_ancestors = argument(4), argument(5), argument(6)
local max_count, max_bytes, max_age = argument(7), argument(8), argument(9)
local trim_records, trim_bytes = argument(10), argument(11)
local max_values, max_value_bytes = argument(12), argument(13)
local first_argument = 14

-- The log's state. In tables, 1 is for updates and 2 for presence records.
local epoch, server, ancestors, head, count, bytes, dropped
-- That of its current values. value_epoch is the last epoch in which this script saw them.
local value_count, value_bytes, evicted, value_epoch
local changed = false -- the state is yet to be saved
local due = false -- the retention has more to drop

local function failure(reply) return type(reply) == 'table' and reply.err end

-- call is redis.call with an error that names the command.
local function call(command, ...)
  local reply = redis.pcall(command, ...)
  if failure(reply) then error(reply.err .. ' (running ' .. command .. ')', 0) end
  return reply
end

local function digits(n) return string.format('%.0f', n) end
local function id_member(id, seq) return id .. '\0' .. string.format('%016.0f', seq) end
local function seq_of(entry) return tonumber(string.match(entry[1], '^%d+')) end

local function continues(earlier) return earlier == epoch or string.find(' ' .. (ancestors or ''), ' ' .. earlier .. ':', 1, true) end

-- values_whole is false if Redis has evicted one of their keys.
local function values_whole()
  return value_count == 0 or call('HLEN', values) == value_count and call('ZCARD', value_order) == value_count
end

local function clear_values()
  call('UNLINK', values, value_order)
  value_count, value_bytes, evicted, value_epoch, changed = 0, 0, 0, epoch, true
end

local function load()
  local f = call('HMGET', meta, 'format', 'epoch', 'server', 'ancestors', 'head', 'count1', 'count2', 'bytes1', 'bytes2', 'dropped1', 'dropped2',
    'count3', 'bytes3', 'dropped3', 'epoch3')
  if f[1] and f[1] ~= '1' then error('ERR the log has format ' .. f[1] .. ', and this release reads format 1; upgrade', 0) end
  local function number(i) return tonumber(f[i]) or 0 end
  epoch, ancestors, head = f[2], f[4], number(5)
  count, bytes, dropped = { number(6), number(7) }, { number(8), number(9) }, { number(10), number(11) }
  value_count, value_bytes, evicted, value_epoch = number(12), number(13), number(14), f[15]
  -- The first release starts a log afresh without knowing of its values.
  if not value_epoch or not continues(value_epoch) then value_epoch, value_count, value_bytes, evicted = nil, 0, 0, 0 end

  -- The replication id changes with every restart and every failover, which are
  -- the moments when Redis can go back in time.
  server = string.match(call('INFO', 'replication'), 'master_replid:(%x+)') or ''
  if not epoch or call('XLEN', lanes[1]) ~= count[1] or call('XLEN', lanes[2]) ~= count[2] or not values_whole() then
    -- New, flushed or partly evicted: nothing continues.
    call('UNLINK', lanes[1], lanes[2], ids)
    epoch, ancestors, head, changed = spare_epoch, '', 0, true
    count, bytes, dropped = { 0, 0 }, { 0, 0 }, { 0, 0 }
    clear_values()
  elseif server ~= f[3] or epoch == seen_epoch and head < seen_head then
    local kept = { epoch .. ':' .. digits(head) }
    for ancestor in string.gmatch(ancestors, '%S+') do
      if #kept < max_ancestors then kept[#kept + 1] = ancestor end
    end
    epoch, ancestors, changed = spare_epoch, table.concat(kept, ' '), true
  end

  -- The server's clock is the same for all nodes. Some services bar it, and then the
  -- caller's serves.
  local time = redis.pcall('TIME')
  if not failure(time) then now = time[1] * 1000 + math.floor(time[2] / 1000) end
end

local function announce() return redis.pcall('PUBLISH', meta, epoch .. ' ' .. digits(head)) end

local function save()
  call('HSET', meta, 'format', '1', 'epoch', epoch, 'server', server, 'ancestors', ancestors, 'head', digits(head),
    'count1', digits(count[1]), 'count2', digits(count[2]), 'bytes1', digits(bytes[1]), 'bytes2', digits(bytes[2]),
    'dropped1', digits(dropped[1]), 'dropped2', digits(dropped[2]))
  if value_epoch then
    call('HSET', meta, 'count3', digits(value_count), 'bytes3', digits(value_bytes), 'dropped3', digits(evicted), 'epoch3', epoch)
  end
  announce() -- followers also poll, so a refusal here must not fail what is already written
end

local function try_trimming()
  call('ZREM', ids, '')
  call('XRANGE', lanes[1], '0', '0')
  call('XTRIM', lanes[1], 'MAXLEN', count[1])
  call('HSET', meta, 'format', '1')
end

-- SET comes first, as Redis looks at its memory only for a script's first write. XADD
-- needs no trial, since it makes the first change.
local function try_appending(last_batch)
  call('SET', writer, last_batch, 'EX', 3600)
  call('ZADD', ids, 'XX', 0, '')
  try_trimming()
end

local function last_batch() return call('GET', writer) or '0 0 0' end

local function try_values()
  call('HDEL', values, '')
  call('HLEN', values)
  call('ZCARD', value_order)
  call('ZRANGEBYLEX', value_order, '-', '-')
  call('ZADD', value_order, 'XX', 0, '')
  call('ZREM', value_order, '')
  if not value_epoch then clear_values() end
end

-- A value is its sequence number in 16 digits and then its data. In value_order it is
-- those digits and then its key.
local function remove_value(key)
  local old = call('HMGET', values, key)[1]
  if not old then return end
  value_count, value_bytes = value_count - 1, value_bytes - (#old - 16)
  call('HDEL', values, key)
  call('ZREM', value_order, string.sub(old, 1, 16) .. key)
end

local function set_value(key, data)
  local seq = string.format('%016.0f', head)
  value_count, value_bytes = value_count + 1, value_bytes + #data
  call('HSET', values, key, seq .. data)
  call('ZADD', value_order, 0, seq .. key)
end

local function evict_values()
  local left, least_bytes = trim_records, value_bytes - trim_bytes
  while left > 0 and value_bytes > least_bytes and value_count > 1 and (value_count > max_values or value_bytes > max_value_bytes) do
    local oldest = call('ZRANGEBYLEX', value_order, '-', '+', 'LIMIT', 0, 1)[1]
    evicted, left = tonumber(string.sub(oldest, 1, 16)), left - 1
    remove_value(string.sub(oldest, 17))
  end
end

-- Each record is three arguments: its lane, id and data. After the lane's digit comes
-- + or - and a key, if it sets or removes a value.
local function has_values()
  for i = first_argument + 1, #ARGV, 3 do
    if #ARGV[i] > 1 then return true end
  end
  return false
end

-- append returns the sequence number of the batch's last record. A client may
-- send a batch again after an unclear failure, so each writer numbers them.
local function append()
  local batch, last = argument(first_argument), last_batch()
  local last_number, last_seq, last_epoch = string.match(last, '(%d+) (%d+) (%d+)')
  if batch <= tonumber(last_number) then
    return batch == tonumber(last_number) and continues(last_epoch) and tonumber(last_seq) or 0
  end
  try_appending(last)
  local at, retains = digits(now), has_values()
  if retains then try_values() end
  for i = first_argument + 1, #ARGV, 3 do
    local lane, id, data = tonumber(string.sub(ARGV[i], 1, 1)), ARGV[i + 1], ARGV[i + 2]
    head, count[lane], bytes[lane] = head + 1, count[lane] + 1, bytes[lane] + #data
    trim_records, trim_bytes = trim_records + 1, trim_bytes + #data
    call('XADD', lanes[lane], digits(head) .. '-0', 'at', at, 'id', id, 'data', data)
    if id ~= '' then call('ZADD', ids, 0, id_member(id, head)) end
    if #ARGV[i] > 1 then
      local key = string.sub(ARGV[i], 3)
      remove_value(key)
      if string.sub(ARGV[i], 2, 2) == '+' then set_value(key, data) end
    end
  end
  if retains then evict_values() end
  call('SET', writer, digits(batch) .. ' ' .. digits(head) .. ' ' .. epoch, 'EX', 3600)
  changed = true
  return head
end

-- trim drops what the retention says, as far as one call may.
local function trim(lane)
  local function over() return count[lane] > 1 and (count[lane] > max_count or bytes[lane] > max_bytes) end
  local before, records_left, bytes_left = dropped[lane], trim_records, trim_bytes
  local function drop(entry)
    if not over() and (max_age == 0 or now - tonumber(entry[2][2]) <= max_age) then return false end
    if records_left <= 0 or bytes_left <= 0 then
      due = true
      return false
    end
    -- A server that takes no writes can still be read.
    if dropped[lane] == before and operation ~= 'append' and not pcall(try_trimming) then return false end
    local id, size = entry[2][4], #entry[2][6]
    count[lane], bytes[lane], dropped[lane] = count[lane] - 1, bytes[lane] - size, seq_of(entry)
    records_left, bytes_left = records_left - 1, bytes_left - size
    call('ZREM', ids, id_member(id, dropped[lane]))
    return true
  end
  local going, size = true, math.max(1, math.min(count[lane] - max_count, 16))
  while going and count[lane] > 0 and (over() or max_age > 0) do
    local entries = call('XRANGE', lanes[lane], digits(dropped[lane] + 1), '+', 'COUNT', size)
    going, size = #entries > 0, math.min(size * 2, 16)
    for _, entry in ipairs(entries) do going = going and drop(entry) end
  end
  if dropped[lane] ~= before then
    call('XTRIM', lanes[lane], 'MAXLEN', count[lane])
    changed = true
  end
end

-- read_lane adds a lane's records up to the entry id stop, fetching more at a time
-- as long as the budget holds. It returns the last entry id if there may be more.
local function read_lane(out, lane, stop)
  local limit, budget = argument(first_argument + 1), argument(first_argument + 2)
  local start, last, size, n = digits(argument(first_argument) + 1), nil, 4, #out
  while limit > 0 and budget > 0 do
    local wanted, before = math.min(size, limit), budget
    local entries = call('XRANGE', lanes[lane], start, stop, 'COUNT', wanted)
    for i = 1, #entries do
      local fields = entries[i][2]
      last, limit, budget = entries[i][1], limit - 1, budget - #fields[6]
      out[n + 1], out[n + 2], out[n + 3], n = last, fields[4], fields[6], n + 3
      if budget <= 0 then return last end
    end
    if #entries < wanted then return '+' end
    start, size = digits(seq_of(entries[#entries]) + 1), math.min(size * 4, 64, math.ceil(wanted * budget / (before - budget)))
  end
  return last or '-'
end

-- read adds the updates, then the presence records among them, and returns how many
-- updates there are. To merge and cut them costs less outside Lua.
local function read(out)
  if argument(first_argument) >= head then return 0 end
  local start = #out
  local stop = read_lane(out, 1, '+')
  local updates = (#out - start) / 3
  if count[2] > 0 then read_lane(out, 2, stop) end
  return updates
end

-- read_values adds values in the form of updates with no id, and returns how many.
local function read_values(out)
  local after, limit, budget = argument(first_argument), argument(first_argument + 1), argument(first_argument + 2)
  if value_count == 0 or after >= head then return 0 end
  local n = 0
  for _, member in ipairs(call('ZRANGEBYLEX', value_order, string.format('[%016.0f', after + 1), '+', 'LIMIT', 0, digits(limit))) do
    if budget <= 0 then break end
    local value, size = call('HMGET', values, string.sub(member, 17))[1], #out
    out[size + 1], out[size + 2], out[size + 3] = string.sub(value, 1, 16), '', string.sub(value, 17)
    n, budget = n + 1, budget - (#value - 16)
  end
  return n
end

local function find()
  local id = ARGV[first_argument]
  local member = call('ZRANGEBYLEX', ids, '[' .. id .. '\0', '(' .. id .. '\1', 'LIMIT', 0, 1)[1]
  return member and tonumber(string.sub(member, -16)) or 0
end

-- check adds why an append would fail, why announcing does, the replication id, and
-- what the server says of its memory. Each is empty if there is nothing to say.
local function check(out)
  local works, why = pcall(function()
    try_appending(last_batch())
    call('XADD', trial, 'MAXLEN', 0, '*', 'trial', '')
  end)
  local memory = redis.pcall('INFO', 'memory')
  for _, fact in ipairs({ not works and why or '', failure(announce()) or '', server, not failure(memory) and memory or '' }) do
    out[#out + 1] = fact
  end
  return 0
end

local function run()
  load()
  local number = operation == 'append' and append() or 0
  if operation ~= 'check' then -- or a trim would have let its writes past a full memory
    trim(1)
    trim(2)
  end
  if changed then save() end
  local out = { epoch, digits(head), digits(dropped[1]), digits(dropped[2]), ancestors, due and 'due' or '', '', digits(evicted) }
  local finish = ({ read = read, values = read_values, find = find, check = check })[operation]
  out[7] = digits(finish and finish(out) or number)
  return out
end

local ok, result = pcall(run)
if ok then return result end
return redis.error_reply(tostring(result))

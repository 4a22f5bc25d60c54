-- Every operation on a log. The layout is described in docs/formats.md. Nodes of
-- earlier releases run their own script on the same keys.
--
-- Redis does not undo a script that fails half way. So before its first change this
-- one tries each command that it will need, in a way that changes nothing.
local state_key, ids_key, writer_key, probe_key = KEYS[1], KEYS[4], KEYS[5], KEYS[6]
local values_key, value_order_key = KEYS[7], KEYS[8]
local streams = { KEYS[2], KEYS[3] }
local operation, new_epoch, seen_epoch = ARGV[1], ARGV[2], ARGV[3]
local function argument(i) return tonumber(ARGV[i]) end
local seen_head, now, max_ancestors = argument(4), argument(5), argument(6)
local max_count, max_bytes, max_age = argument(7), argument(8), argument(9)
local trim_records, trim_bytes = argument(10), argument(11)
local max_values, max_value_bytes = argument(12), argument(13)
local new_secret, accept_replica = ARGV[14], ARGV[15] == '1'
local first_argument = 16
local first_record = first_argument + 2 -- an append has its batch number and its ciphertext first

-- The log's state. Tables are indexed by retention class: 1 for updates and 2 for presence records.
local epoch, server, ancestors, head, count, bytes, dropped, secret
-- The state of the current values. value_epoch is the last epoch in which this script saw them.
local value_count, value_bytes, evicted, value_epoch
local changed = false -- the state has changes that are not saved yet
local ciphertext = '' -- the records that this call has appended, encrypted for the announcement
local needs_trim = false -- the retention has more to drop

local function error_of(reply) return type(reply) == 'table' and reply.err end

-- call is redis.call with an error that names the command.
local function call(command, ...)
  local reply = redis.pcall(command, ...)
  if error_of(reply) then error(reply.err .. ' (running ' .. command .. ')', 0) end
  return reply
end

local function decimal(n) return string.format('%.0f', n) end
local function id_member(id, seq) return id .. '\0' .. string.format('%016.0f', seq) end
local function seq_of(entry) return tonumber(string.match(entry[1], '^%d+')) end

-- continues_epoch reports whether an epoch is the current one or one of its ancestors.
local function continues_epoch(earlier) return earlier == epoch or string.find(' ' .. (ancestors or ''), ' ' .. earlier .. ':', 1, true) end

-- values_intact returns false if Redis has evicted one of the two keys that hold the values.
local function values_intact()
  return value_count == 0 or call('HLEN', values_key) == value_count and call('ZCARD', value_order_key) == value_count
end

local function clear_values()
  call('UNLINK', values_key, value_order_key)
  value_count, value_bytes, evicted, value_epoch, changed = 0, 0, 0, epoch, true
end

local function start_epoch(kept_ancestors)
  epoch, ancestors, secret, changed = new_epoch, kept_ancestors, new_secret, true
end

-- start_afresh is for a log that is new, flushed or partly evicted. A script sees all keys at one moment, so
-- what is missing is really gone. The history starts empty and with no ancestors. Intact values are kept.
local function start_afresh()
  call('UNLINK', streams[1], streams[2], ids_key)
  start_epoch('')
  if value_count == 0 or not values_intact() then
    head = 0
    clear_values()
  end
  count, bytes, dropped = { 0, 0 }, { 0, 0 }, { head, head }
end

-- continue_in_new_epoch is for a log that may have gone back in time.
local function continue_in_new_epoch()
  local kept = { epoch .. ':' .. decimal(head) }
  for ancestor in string.gmatch(ancestors, '%S+') do
    if #kept < max_ancestors then kept[#kept + 1] = ancestor end
  end
  start_epoch(table.concat(kept, ' '))
end

local function probe_save() call('HSET', state_key, 'format', '1') end

local function load()
  local replication = call('INFO', 'replication')
  if not accept_replica and string.find(replication, 'role:slave', 1, true) then error('READONLY the server is a replica', 0) end

  local f = call('HMGET', state_key, 'format', 'epoch', 'server', 'ancestors', 'head', 'count1', 'count2', 'bytes1', 'bytes2', 'dropped1', 'dropped2',
    'count3', 'bytes3', 'dropped3', 'epoch3', 'secret')
  if f[1] and f[1] ~= '1' then error('ERR the log has format ' .. f[1] .. ', and this release reads format 1; upgrade', 0) end
  local function number(i) return tonumber(f[i]) or 0 end
  epoch, server, ancestors, head, secret = f[2], f[3], f[4], number(5), f[16]
  count, bytes, dropped = { number(6), number(7) }, { number(8), number(9) }, { number(10), number(11) }
  value_count, value_bytes, evicted, value_epoch = number(12), number(13), number(14), f[15]
  -- The first release starts a log afresh without knowing of its values.
  if not value_epoch or not continues_epoch(value_epoch) then value_epoch, value_count, value_bytes, evicted = nil, 0, 0, 0 end

  -- The replication id changes with every restart and every failover, which are
  -- the moments when Redis can go back in time.
  local replication_id = string.match(replication, 'master_replid:(%x+)') or ''
  local went_back = epoch == seen_epoch and head < seen_head
  if not epoch or call('XLEN', streams[1]) ~= count[1] or call('XLEN', streams[2]) ~= count[2] or not values_intact() then
    start_afresh()
    server = replication_id
  elseif went_back or server ~= replication_id and (operation == 'append' or pcall(probe_save)) then
    -- A server that takes no writes is read in the old epoch. What it has is a true prefix of that epoch, and
    -- nothing can be appended without starting the new one.
    continue_in_new_epoch()
    server = replication_id
  end

  -- The server's clock is the same for all nodes. Some services forbid TIME, and then the
  -- caller's clock is used.
  local time = redis.pcall('TIME')
  if not error_of(time) then now = time[1] * 1000 + math.floor(time[2] / 1000) end
end

-- announce publishes the log's position, and any records that this call has appended. The MAC covers the
-- position and the nonce, which is the start of the ciphertext.
local function announce()
  local text = epoch .. ' ' .. decimal(head)
  if ciphertext ~= '' then
    text = string.format('%s 1 %.0f %.0f %.0f', text, dropped[1], dropped[2], evicted)
    local mac = redis.sha1hex(secret .. redis.sha1hex(secret .. text .. string.sub(ciphertext, 1, 32)))
    text = text .. ' ' .. mac .. ' ' .. ciphertext
  end
  return redis.pcall('PUBLISH', state_key, text)
end

local function save()
  secret = secret or new_secret
  call('HSET', state_key, 'format', '1', 'epoch', epoch, 'server', server, 'ancestors', ancestors, 'secret', secret, 'head', decimal(head),
    'count1', decimal(count[1]), 'count2', decimal(count[2]), 'bytes1', decimal(bytes[1]), 'bytes2', decimal(bytes[2]),
    'dropped1', decimal(dropped[1]), 'dropped2', decimal(dropped[2]))
  if value_epoch then
    call('HSET', state_key, 'count3', decimal(value_count), 'bytes3', decimal(value_bytes), 'dropped3', decimal(evicted), 'epoch3', epoch)
  end
  announce() -- followers also poll, so a refusal here must not fail what is already written
end

-- The probe_ functions run the commands that an operation will need, to fail before it changes the log.
local function probe_trim()
  call('ZREM', ids_key, '')
  call('XRANGE', streams[1], '0', '0')
  call('XTRIM', streams[1], 'MAXLEN', count[1])
  probe_save()
end

-- SET comes first, as Redis checks its memory limit only on a script's first write. XADD
-- needs no probe, since it makes the first change.
local function probe_append(last_batch)
  call('SET', writer_key, last_batch or '0 0 0', 'EX', 3600)
  call('ZADD', ids_key, 'XX', 0, '')
  probe_trim()
end

local function probe_values()
  call('HDEL', values_key, '')
  call('HLEN', values_key)
  call('ZCARD', value_order_key)
  call('ZRANGEBYLEX', value_order_key, '-', '-')
  call('ZADD', value_order_key, 'XX', 0, '')
  call('ZREM', value_order_key, '')
  if not value_epoch then clear_values() end
end

-- A value is its sequence number in 16 digits and then its data. In value_order_key it is
-- those digits and then its key.
local function remove_value(key)
  local old = call('HMGET', values_key, key)[1]
  if not old then return end
  value_count, value_bytes = value_count - 1, value_bytes - (#old - 16)
  call('HDEL', values_key, key)
  call('ZREM', value_order_key, string.sub(old, 1, 16) .. key)
end

local function set_value(key, data)
  local seq = string.format('%016.0f', head)
  value_count, value_bytes = value_count + 1, value_bytes + #data
  call('HSET', values_key, key, seq .. data)
  call('ZADD', value_order_key, 0, seq .. key)
end

local function evict_values()
  local left, min_bytes = trim_records, value_bytes - trim_bytes
  while left > 0 and value_bytes > min_bytes and value_count > 1 and (value_count > max_values or value_bytes > max_value_bytes) do
    local oldest = call('ZRANGEBYLEX', value_order_key, '-', '+', 'LIMIT', 0, 1)[1]
    evicted = tonumber(string.sub(oldest, 1, 16))
    left = left - 1
    remove_value(string.sub(oldest, 17))
  end
end

-- Each record is three arguments: its class, id and data. The class's digit is followed by
-- + or - and a key, if the record sets or removes a value.
local function has_values()
  for i = first_record, #ARGV, 3 do
    if #ARGV[i] > 1 then return true end
  end
  return false
end

-- find_batch returns the sequence number of the batch's last record, if an earlier attempt stored it. Each
-- entry has the random number of the call that stored it, which a retry repeats.
local function find_batch()
  for i = first_record, #ARGV, 3 do
    local class, id = tonumber(string.sub(ARGV[i], 1, 1)), ARGV[i + 1]
    if id ~= '' then
      local after = epoch == seen_epoch and seen_head or 0
      for _, member in ipairs(call('ZRANGEBYLEX', ids_key, '(' .. id_member(id, after), '(' .. id .. '\1', 'LIMIT', 0, 1000)) do
        local seq = decimal(tonumber(string.sub(member, -16)))
        local entry = call('XRANGE', streams[class], seq, seq)[1]
        if entry and entry[2][8] == new_epoch then return seq + (#ARGV - i - 2) / 3 end
      end
      return nil
    end
  end
end

-- append returns the sequence number of the batch's last record. A client may send a batch again after an
-- unclear failure, so each writer numbers its batches. Redis may have evicted that number, as it has an expiry.
local function append()
  local batch, last = argument(first_argument), call('GET', writer_key)
  local last_number, last_seq, last_epoch = string.match(last or '0 0 0', '(%d+) (%d+) (%d+)')
  if batch <= tonumber(last_number) then
    return batch == tonumber(last_number) and continues_epoch(last_epoch) and tonumber(last_seq) or 0
  end
  local stored = last_number == '0' and find_batch()
  if stored then return stored end
  probe_append(last)
  local at, changes_values = decimal(now), has_values()
  if changes_values then probe_values() end
  for i = first_record, #ARGV, 3 do
    local class, id, data = tonumber(string.sub(ARGV[i], 1, 1)), ARGV[i + 1], ARGV[i + 2]
    head = head + 1
    count[class], bytes[class] = count[class] + 1, bytes[class] + #data
    trim_records, trim_bytes = trim_records + 1, trim_bytes + #data
    call('XADD', streams[class], decimal(head) .. '-0', 'at', at, 'id', id, 'data', data, 'call', new_epoch)
    if id ~= '' then call('ZADD', ids_key, 0, id_member(id, head)) end
    if #ARGV[i] > 1 then
      local key = string.sub(ARGV[i], 3)
      remove_value(key)
      if string.sub(ARGV[i], 2, 2) == '+' then set_value(key, data) end
    end
  end
  if changes_values then evict_values() end
  call('SET', writer_key, decimal(batch) .. ' ' .. decimal(head) .. ' ' .. epoch, 'EX', 3600)
  changed, ciphertext = true, ARGV[first_argument + 1]
  return head
end

-- trim drops the records of a class that exceed the retention, up to the limit per call.
local function trim(class)
  local function over_limit() return count[class] > 1 and (count[class] > max_count or bytes[class] > max_bytes) end
  local before, records_left, bytes_left = dropped[class], trim_records, trim_bytes
  local function drop(entry)
    if not over_limit() and (max_age == 0 or now - tonumber(entry[2][2]) <= max_age) then return false end
    if records_left <= 0 or bytes_left <= 0 then
      needs_trim = true
      return false
    end
    -- A server that takes no writes can still be read.
    if dropped[class] == before and operation ~= 'append' and not pcall(probe_trim) then return false end
    local id, size = entry[2][4], #entry[2][6]
    count[class], bytes[class], dropped[class] = count[class] - 1, bytes[class] - size, seq_of(entry)
    records_left, bytes_left = records_left - 1, bytes_left - size
    call('ZREM', ids_key, id_member(id, dropped[class]))
    return true
  end
  local more, size = true, math.max(1, math.min(count[class] - max_count, 16))
  while more and count[class] > 0 and (over_limit() or max_age > 0) do
    local entries = call('XRANGE', streams[class], decimal(dropped[class] + 1), '+', 'COUNT', size)
    more = #entries > 0
    size = math.min(size * 2, 16)
    for _, entry in ipairs(entries) do more = more and drop(entry) end
  end
  if dropped[class] ~= before then
    call('XTRIM', streams[class], 'MAXLEN', count[class])
    changed = true
  end
end

-- read_class adds a class's records to out, up to the entry id stop. It fetches larger and larger
-- batches while the byte budget lasts. It returns the last entry id if there may be more.
local function read_class(out, class, stop)
  local limit, budget = argument(first_argument + 1), argument(first_argument + 2)
  local start, last, size, n = decimal(argument(first_argument) + 1), nil, 4, #out
  while limit > 0 and budget > 0 do
    local wanted, before = math.min(size, limit), budget
    local entries = call('XRANGE', streams[class], start, stop, 'COUNT', wanted)
    for i = 1, #entries do
      local fields = entries[i][2]
      last, limit, budget = entries[i][1], limit - 1, budget - #fields[6]
      out[n + 1], out[n + 2], out[n + 3] = last, fields[4], fields[6]
      n = n + 3
      if budget <= 0 then return last end
    end
    if #entries < wanted then return '+' end
    start = decimal(seq_of(entries[#entries]) + 1)
    size = math.min(size * 4, 64, math.ceil(wanted * budget / (before - budget)))
  end
  return last or '-'
end

-- read adds the updates to out, then the presence records in the same range, and returns the
-- number of updates. The caller merges and truncates the two lists, which costs less outside Lua.
local function read(out)
  if argument(first_argument) >= head then return 0 end
  local start = #out
  local stop = read_class(out, 1, '+')
  local updates = (#out - start) / 3
  if count[2] > 0 then read_class(out, 2, stop) end
  return updates
end

-- read_values adds values in the form of updates with no id, and returns their number.
local function read_values(out)
  local after, limit, budget = argument(first_argument), argument(first_argument + 1), argument(first_argument + 2)
  if value_count == 0 or after >= head then return 0 end
  local n = 0
  for _, member in ipairs(call('ZRANGEBYLEX', value_order_key, string.format('[%016.0f', after + 1), '+', 'LIMIT', 0, decimal(limit))) do
    if budget <= 0 then break end
    local value, size = call('HMGET', values_key, string.sub(member, 17))[1], #out
    out[size + 1], out[size + 2], out[size + 3] = string.sub(value, 1, 16), '', string.sub(value, 17)
    n, budget = n + 1, budget - (#value - 16)
  end
  return n
end

local function find()
  local id = ARGV[first_argument]
  local member = call('ZRANGEBYLEX', ids_key, '[' .. id .. '\0', '(' .. id .. '\1', 'LIMIT', 0, 1)[1]
  return member and tonumber(string.sub(member, -16)) or 0
end

-- check adds four fields to out: the error that an append would get, the error from PUBLISH, the
-- replication id, and the output of INFO memory. Each is empty if there is none.
local function check(out)
  local can_append, append_error = pcall(function()
    probe_append(call('GET', writer_key))
    call('XADD', probe_key, 'MAXLEN', 0, '*', 'trial', '')
  end)
  local memory = redis.pcall('INFO', 'memory')
  for _, field in ipairs({ not can_append and append_error or '', error_of(announce()) or '', server, not error_of(memory) and memory or '' }) do
    out[#out + 1] = field
  end
  return 0
end

local function run()
  load()
  local number = operation == 'append' and append() or 0
  if operation ~= 'check' then -- after a trim's write, Redis would accept check's writes even with its memory full
    trim(1)
    trim(2)
  end
  if changed then save() end
  local out = { epoch, decimal(head), decimal(dropped[1]), decimal(dropped[2]), ancestors, needs_trim and 'due' or '', '', decimal(evicted), secret or '' }
  local handler = ({ read = read, values = read_values, find = find, check = check })[operation]
  out[7] = decimal(handler and handler(out) or number)
  return out
end

local ok, result = pcall(run)
if ok then return result end
return redis.error_reply(tostring(result))

-- The files of this folder are joined into one script, which has every operation on a log. This first one loads and
-- saves the log's state. The layout is described in docs/formats.md. Nodes of earlier releases run their own
-- script on the same keys. script.go puts this node's retention in front, as the text own_retention and as
-- max_count, max_bytes, max_age, max_values and max_value_bytes.
--
-- Redis does not undo a script that fails half way. So before its first change this
-- one tries each command that it will need, in a way that changes nothing.
--
-- Most of what an append costs Redis is Lua's allocations, and formatting and parsing numbers. So an operation
-- defines only its own functions, and what is seldom needed is parsed where it is used.
local state_key, ids_key, probe_key = KEYS[1], KEYS[4], KEYS[5]
local values_key, value_order_key = KEYS[6], KEYS[7]
local streams = { KEYS[2], KEYS[3] }
local operation, accept_replica = ARGV[1], ARGV[2] == '1'
local new_epoch, new_secret = ARGV[3], ARGV[4] -- random, and the same when a call is retried
local seen_epoch, seen_head = ARGV[5], tonumber(ARGV[6])
local caller_clock = ARGV[7]
local first_argument = 8
local max_ancestors = 16
local trim_records, trim_bytes = 1000, 8388608 -- what one call may drop, beyond what it appends

-- The log's state. Tables are indexed by retention class: 1 for updates and 2 for presence records.
local epoch, server, ancestors, head, count, bytes, dropped, secret
-- The state of the current values. value_epoch is the last epoch in which this script saw them.
local value_count, value_bytes, evicted, value_epoch
-- held has the announcements that wait to be sent with a later one, each followed by a line feed. The newest is
-- first, as in a message, since nodes of earlier releases read only the start of a message.
local held
-- unsaved has true under each part of the state that has changed: 1 and 2 for the classes, 3 for the values, and 4 for the epoch.
local unsaved = { false, false, false, false }

-- call is redis.call with an error that names the command.
local function call(command, ...)
  local reply = redis.pcall(command, ...)
  if type(reply) == 'table' and reply.err then error(reply.err .. ' (running ' .. command .. ')', 0) end
  return reply
end

-- %d is much quicker than %f, but overflows on a 32-bit server.
local function decimal(n) return n == 0 and '0' or string.format(n < 2147483648 and '%d' or '%.0f', n) end
local id_padding = '\0000000000000000000' -- a zero byte, written \000, and 16 zeros
-- id_member returns a record's member of ids_key, from its id and its sequence number as text.
local function id_member(id, seq) return id .. string.sub(id_padding, 1, 17 - #seq) .. seq end

-- continues_epoch reports whether an epoch is the current one or one of its ancestors.
local function continues_epoch(earlier) return earlier == epoch or string.find(' ' .. (ancestors or ''), ' ' .. earlier .. ':', 1, true) end

-- now returns the time in milliseconds, as text. The server's clock is the same for all nodes. Some services
-- forbid TIME, and then the caller's clock is used.
local function now()
  local time = redis.pcall('TIME')
  return time.err and caller_clock or time[1] .. string.sub('00000' .. time[2], -6, -4)
end

local function clear_values()
  call('UNLINK', values_key, value_order_key)
  value_count, value_bytes, evicted, value_epoch, unsaved[3] = 0, 0, 0, epoch, true
end

-- load reads the state. It returns the value of one more field, if that is given.
local function load(extra_field)
  local replication = call('INFO', 'replication')
  if not accept_replica and string.find(replication, 'role:slave', 1, true) then error('READONLY the server is a replica', 0) end

  local f = call('HMGET', state_key, 'format', 'epoch', 'server', 'ancestors', 'head', 'count1', 'count2', 'bytes1', 'bytes2', 'dropped1', 'dropped2',
    'count3', 'bytes3', 'dropped3', 'epoch3', 'secret', 'held', 'retention', extra_field or 'format')
  if f[1] and f[1] ~= '1' then error('ERR the log has format ' .. f[1] .. ', and this release reads format 1; upgrade', 0) end
  if f[18] and f[18] ~= own_retention then
    local a, b, c, d, e = string.match(f[18], '^(%d+) (%d+) (%d+) (%d+) (%d+)')
    if not a then error('ERR the saved retention is damaged; give a node WithRetention to replace it', 0) end
    max_count, max_bytes, max_age, max_values, max_value_bytes = tonumber(a), tonumber(b), tonumber(c), tonumber(d), tonumber(e)
  end
  for i = 5, 14 do f[i] = f[i] and f[i] ~= '0' and tonumber(f[i]) or 0 end
  epoch, server, ancestors, head, secret, held = f[2], f[3], f[4], f[5], f[16], f[17] or ''
  count, bytes, dropped = { f[6], f[7] }, { f[8], f[9] }, { f[10], f[11] }
  value_count, value_bytes, evicted, value_epoch = f[12], f[13], f[14], f[15]
  -- The first release starts a log afresh without knowing of its values.
  if not value_epoch or not continues_epoch(value_epoch) then value_epoch, value_count, value_bytes, evicted = nil, 0, 0, 0 end

  -- The replication id changes with every restart and every failover, which are
  -- the moments when Redis can go back in time.
  local id_at = string.find(replication, 'master_replid:', 1, true)
  local replication_id = id_at and string.match(replication, '^master_replid:(%x+)', id_at) or ''
  local went_back = epoch == seen_epoch and head < seen_head
  local values_intact = value_count == 0 or call('HLEN', values_key) == value_count and call('ZCARD', value_order_key) == value_count

  if not epoch or call('XLEN', streams[1]) ~= count[1] or call('XLEN', streams[2]) ~= count[2] or not values_intact then
    -- The log is new, flushed or partly evicted. A script sees all keys at one moment, so what is missing is really
    -- gone. The history starts empty and with no ancestors. Intact values are kept.
    call('UNLINK', streams[1], streams[2], ids_key)
    epoch, ancestors = new_epoch, ''
    if value_count == 0 or not values_intact then
      head = 0
      clear_values()
    end
    count, bytes, dropped = { 0, 0 }, { 0, 0 }, { head, head }
  elseif went_back or server ~= replication_id and (operation == 'append' or pcall(call, 'HSET', state_key, 'format', '1')) then
    local kept = { epoch .. ':' .. decimal(head) }
    for ancestor in string.gmatch(ancestors, '%S+') do
      if #kept < max_ancestors then kept[#kept + 1] = ancestor end
    end
    epoch, ancestors = new_epoch, table.concat(kept, ' ')
  else
    -- The epoch goes on. That includes a server that has a new id but takes no writes: what it has is a true prefix
    -- of the epoch, and nothing can be appended without starting a new one.
    return f[19]
  end
  server, secret, unsaved = replication_id, new_secret, { true, true, true, true }
  return f[19]
end

-- announcements returns a new one and then those that are held. The new one has the log's position, and the ciphertext of
-- any records that this call has appended. The MAC covers the position and the nonce, which is the start of the ciphertext.
local function announcements(ciphertext)
  if not ciphertext or ciphertext == '' then return epoch .. ' ' .. decimal(head) .. '\n' .. held end
  local text = epoch .. ' ' .. decimal(head) .. ' 1 ' .. decimal(dropped[1]) .. ' ' .. decimal(dropped[2]) .. ' ' .. decimal(evicted)
  local mac = redis.sha1hex(secret .. text .. string.sub(ciphertext, 1, 32) .. secret)
  return text .. ' ' .. mac .. ' ' .. ciphertext .. '\n' .. held -- in one step, since Lua hashes every string that it makes
end

-- publish sends announcements, as one message. Followers also poll, so a refusal must not fail what is already written.
local function publish(text) return redis.pcall('PUBLISH', state_key, text) end

-- save writes and announces whatever has changed. An append adds its ciphertext, whether to hold the announcement
-- back, and a field with its value. save returns true if it did hold it back.
local function save(ciphertext, hold, ...)
  if not (unsaved[1] or unsaved[2] or unsaved[3] or unsaved[4]) then return false end
  hold = hold and secret and not unsaved[4] and #held < 16384
  if unsaved[4] or not secret then
    secret = secret or new_secret
    call('HSET', state_key, 'format', '1', 'epoch', epoch, 'server', server, 'ancestors', ancestors, 'secret', secret)
  end
  local message = announcements(ciphertext)
  local still_held = hold and message or ''
  if unsaved[1] then
    call('HSET', state_key, 'head', decimal(head), 'count1', decimal(count[1]), 'bytes1', decimal(bytes[1]), 'dropped1', decimal(dropped[1]),
      'held', still_held, ...)
  end
  if unsaved[2] then
    call('HSET', state_key, 'head', decimal(head), 'count2', decimal(count[2]), 'bytes2', decimal(bytes[2]), 'dropped2', decimal(dropped[2]),
      'held', still_held, ...)
  end
  if value_epoch and (unsaved[3] or value_epoch ~= epoch) then
    call('HSET', state_key, 'count3', decimal(value_count), 'bytes3', decimal(value_bytes), 'dropped3', decimal(evicted), 'epoch3', epoch)
  end
  if not hold then publish(message) end
  return hold
end

-- new_reply returns the fields that every operation's reply starts with. script.go describes them.
local function new_reply(needs_trim, number)
  return { epoch, head, dropped[1], dropped[2], ancestors, needs_trim and 1 or 0, number, evicted, secret or '' }
end

-- respond runs an operation, and returns its reply or its error.
local function respond(run)
  local ok, result = pcall(run)
  return ok and result or redis.error_reply(tostring(result))
end

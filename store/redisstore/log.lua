-- Every operation on a log. The layout is described in docs/formats.md.
local meta, ids, writer = KEYS[1], KEYS[4], KEYS[5]
local lanes = { KEYS[2], KEYS[3] }
local operation, spare_epoch = ARGV[1], ARGV[2]
local max_count, max_bytes, max_age, max_ancestors = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), tonumber(ARGV[6])
local first_argument = 7

local function digits(n) return string.format('%.0f', n) end
local function id_member(id, seq) return id .. '\0' .. string.format('%016.0f', seq) end
local function seq_of(entry) return tonumber(string.match(entry[1], '^%d+')) end
local function after(lane, seq, count) return redis.call('XRANGE', lanes[lane], digits(seq + 1), '+', 'COUNT', count) end

local f = redis.call('HMGET', meta, 'format', 'epoch', 'server', 'ancestors', 'head', 'count1', 'count2', 'bytes1', 'bytes2', 'dropped1', 'dropped2')
if f[1] and f[1] ~= '1' then
  return redis.error_reply('ERR the log has format ' .. f[1] .. ', and this release reads format 1; upgrade')
end
local function number(i) return tonumber(f[i]) or 0 end
local epoch, ancestors, head = f[2], f[4], number(5)
local count, bytes, dropped = { number(6), number(7) }, { number(8), number(9) }, { number(10), number(11) }
local changed = false

-- The replication id changes with every restart and every failover, which are
-- the moments when Redis can go back in time.
local server = string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)') or ''
if not epoch or redis.call('XLEN', lanes[1]) ~= count[1] or redis.call('XLEN', lanes[2]) ~= count[2] then
  -- New, flushed or partly evicted: nothing continues.
  redis.call('UNLINK', lanes[1], lanes[2], ids)
  epoch, ancestors, head, changed = spare_epoch, '', 0, true
  count, bytes, dropped = { 0, 0 }, { 0, 0 }, { 0, 0 }
elseif server ~= f[3] then
  local kept = { epoch .. ':' .. digits(head) }
  for ancestor in string.gmatch(ancestors, '%S+') do
    if #kept < max_ancestors then kept[#kept + 1] = ancestor end
  end
  epoch, ancestors, changed = spare_epoch, table.concat(kept, ' '), true
end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- append returns the sequence number of the batch's last record. A client may
-- send a batch again after an unclear failure, so each writer numbers them.
local function append()
  local batch = tonumber(ARGV[first_argument])
  local last_batch, last_seq, last_epoch = string.match(redis.call('GET', writer) or '', '(%d+) (%d+) (%d+)')
  if last_batch and batch <= tonumber(last_batch) then
    local continued = last_epoch == epoch or string.find(' ' .. ancestors, ' ' .. last_epoch .. ':', 1, true)
    return batch == tonumber(last_batch) and continued and tonumber(last_seq) or 0
  end
  for i = first_argument + 1, #ARGV, 3 do
    local lane, id, data = tonumber(ARGV[i]), ARGV[i + 1], ARGV[i + 2]
    head, count[lane], bytes[lane] = head + 1, count[lane] + 1, bytes[lane] + #data
    redis.call('XADD', lanes[lane], digits(head) .. '-0', 'at', digits(now), 'id', id, 'data', data)
    if id ~= '' then redis.call('ZADD', ids, 0, id_member(id, head)) end
  end
  redis.call('SET', writer, digits(batch) .. ' ' .. digits(head) .. ' ' .. epoch, 'EX', 3600)
  changed = true
  return head
end

local function trim(lane)
  local function over() return count[lane] > 1 and (count[lane] > max_count or bytes[lane] > max_bytes) end
  local before, done = dropped[lane], false
  while not done and count[lane] > 0 and (over() or max_age > 0) do
    for _, entry in ipairs(after(lane, dropped[lane], math.max(1, math.min(count[lane] - max_count, 64)))) do
      local at, id, data = tonumber(entry[2][2]), entry[2][4], entry[2][6]
      done = not over() and (max_age == 0 or now - at <= max_age)
      if done then break end
      count[lane], bytes[lane], dropped[lane] = count[lane] - 1, bytes[lane] - #data, seq_of(entry)
      redis.call('ZREM', ids, id_member(id, dropped[lane]))
    end
  end
  if dropped[lane] ~= before then
    redis.call('XTRIM', lanes[lane], 'MAXLEN', count[lane])
    changed = true
  end
end

-- read_lane adds a lane's records up to the entry id stop, fetching more at a time
-- as long as the budget holds. It returns the last entry id if there may be more.
local function read_lane(out, lane, stop)
  local limit, budget = tonumber(ARGV[first_argument + 1]), tonumber(ARGV[first_argument + 2])
  local start, last, size, n = digits(tonumber(ARGV[first_argument]) + 1), nil, 4, #out
  while limit > 0 and budget > 0 do
    local wanted, before = math.min(size, limit), budget
    local entries = redis.call('XRANGE', lanes[lane], start, stop, 'COUNT', wanted)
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
  if tonumber(ARGV[first_argument]) >= head then return 0 end
  local start = #out
  local stop = read_lane(out, 1, '+')
  local updates = (#out - start) / 3
  if count[2] > 0 then read_lane(out, 2, stop) end
  return updates
end

local function find()
  local id = ARGV[first_argument]
  local member = redis.call('ZRANGEBYLEX', ids, '[' .. id .. '\0', '(' .. id .. '\1', 'LIMIT', 0, 1)[1]
  return member and tonumber(string.sub(member, -16)) or 0
end

local seq = operation == 'append' and append() or 0
trim(1)
trim(2)
if changed then
  redis.call('HSET', meta, 'format', '1', 'epoch', epoch, 'server', server, 'ancestors', ancestors, 'head', digits(head),
    'count1', digits(count[1]), 'count2', digits(count[2]), 'bytes1', digits(bytes[1]), 'bytes2', digits(bytes[2]),
    'dropped1', digits(dropped[1]), 'dropped2', digits(dropped[2]))
  -- Followers also poll, so a refusal here must not fail what is already written.
  redis.pcall('PUBLISH', meta, epoch .. ' ' .. digits(head))
end
if operation == 'find' then seq = find() end
local out = { epoch, digits(head), digits(dropped[1]), digits(dropped[2]), ancestors, digits(seq) }
if operation == 'read' then out[6] = digits(read(out)) end
return out

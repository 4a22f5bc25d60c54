-- The operations that read: read, values and find.

local function argument(i) return tonumber(ARGV[i]) end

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
    start = decimal(tonumber(string.match(last, '^%d+')) + 1)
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

return respond(function()
  load()
  local needs_trim = trim_and_save()
  local out = new_reply(needs_trim, 0)
  local handlers = { read = read, values = read_values, find = find }
  out[7] = handlers[operation](out)
  return out
end)

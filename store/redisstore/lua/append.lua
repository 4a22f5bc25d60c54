-- The append operation. Its arguments are the writer's field and id, the batch's number and ciphertext, whether to
-- hold its announcement back, and three for each record: its class, id and data. The class is 1 for an update, u for
-- one that must be left out if it is a repeat, and 2 for a presence record. It is followed by + or - and a key, if the
-- record sets or removes a value.
--
-- The reply's next field lists the repeats, by their numbers from 1, each followed by a comma. If the announcement is
-- held, the reply ends with those that were held before it.
if operation == 'append' then
  local writer_field, writer_id = ARGV[first_argument], ARGV[first_argument + 1]
  local batch, ciphertext, hold = ARGV[first_argument + 2], ARGV[first_argument + 3], ARGV[first_argument + 4] == 'true'
  local first_record = first_argument + 5

  -- try fails if a command would. Asking the ACL, as Redis 7 can, is cheaper than running the command.
  local function try(...)
    if not (redis.acl_check_cmd and redis.acl_check_cmd(...)) then call(...) end
  end

  local function class_of(i) return string.byte(ARGV[i]) == 50 and 2 or 1 end -- 50 is '2'
  local function is_unique(i) return string.byte(ARGV[i]) == 117 end -- 117 is 'u'

  -- find_entry returns the sequence number of the first of a class's records, after a sequence number, that has an id
  -- and whose fields pass a test.
  local function find_entry(class, id, after, test)
    for _, member in ipairs(call('ZRANGEBYLEX', ids_key, '(' .. id_member(id, decimal(after)), '(' .. id .. '\1', 'LIMIT', 0, 1000)) do
      local seq = tonumber(string.sub(member, -16))
      local entry = call('XRANGE', streams[class], decimal(seq), decimal(seq))[1]
      if entry and test(entry[2]) then return seq end
    end
  end

  -- find_batch returns the sequence number of the batch's last record, and its repeats, if an earlier attempt stored it.
  -- Each entry has the random number of the call that stored it.
  local function find_batch()
    local last, repeats = nil, ''
    for i = first_record, #ARGV, 3 do
      local id, seq = ARGV[i + 1], last and last + 1
      if is_unique(i) or id ~= '' and not last then
        seq = find_entry(class_of(i), id, last or epoch == seen_epoch and seen_head or 0, function(fields) return fields[8] == new_epoch end)
        if not seq and not is_unique(i) then return nil end
        if not seq then repeats = repeats .. decimal((i - first_record) / 3 + 1) .. ',' end
      end
      last = seq or last
    end
    return last, repeats
  end

  -- earlier_result returns nil for a new batch. A client may send one again after an unclear failure, so each writer
  -- numbers its batches. For a repeated one it returns the sequence number of its last record, or 0 if that is lost,
  -- and its repeats.
  local function earlier_result(last)
    local last_writer, last_number, last_seq, last_epoch, repeats = string.match(last or '', '(%w+) (%d+) (%d+) (%d+) ?(.*)')
    if last_writer ~= writer_id then return find_batch() end -- another writer may have taken the field
    if tonumber(batch) > tonumber(last_number) then return nil end
    if batch == last_number and continues_epoch(last_epoch) then return tonumber(last_seq), repeats end
    return 0, ''
  end

  -- prepare_values probes what changing values needs, and returns the functions that do it. A value is its sequence
  -- number in 16 digits and then its data. In value_order_key it is those digits and then its key.
  local function prepare_values()
    call('HDEL', values_key, '')
    try('HLEN', values_key)
    try('ZCARD', value_order_key)
    try('ZRANGEBYLEX', value_order_key, '-', '-')
    call('ZADD', value_order_key, 'XX', '0', '')
    try('ZREM', value_order_key, '')
    if not value_epoch then clear_values() end
    unsaved[3] = true
    local values = {}

    function values.remove(key)
      local old = call('HMGET', values_key, key)[1]
      if not old then return end
      value_count, value_bytes = value_count - 1, value_bytes - (#old - 16)
      call('HDEL', values_key, key)
      call('ZREM', value_order_key, string.sub(old, 1, 16) .. key)
    end

    function values.set(key, data)
      local seq = string.format('%016.0f', head)
      value_count, value_bytes = value_count + 1, value_bytes + #data
      call('HSET', values_key, key, seq .. data)
      call('ZADD', value_order_key, '0', seq .. key)
    end

    function values.evict()
      local left, min_bytes = trim_records, value_bytes - trim_bytes
      while left > 0 and value_bytes > min_bytes and value_count > 1 and (value_count > max_values or value_bytes > max_value_bytes) do
        local oldest = call('ZRANGEBYLEX', value_order_key, '-', '+', 'LIMIT', 0, 1)[1]
        evicted = tonumber(string.sub(oldest, 1, 16))
        left = left - 1
        values.remove(string.sub(oldest, 17))
      end
    end

    return values
  end

  return respond(function()
    local earlier, repeats = earlier_result(load(writer_field))
    if earlier then
      save()
      local out = new_reply(false, earlier)
      table.insert(out, repeats)
      if held ~= '' then table.insert(out, held) end -- the lost reply may have said that it was held
      return out
    end

    -- ZADD comes first, as Redis checks its memory limit only on a script's first write. XADD needs no probe,
    -- since it makes the first change.
    call('ZADD', ids_key, 'XX', '0', '')
    probe_trim(try)
    local values
    for i = first_record, #ARGV, 3 do
      if #ARGV[i] > 1 then values = values or prepare_values() end
    end

    local at, seq = now(), nil
    local function is_kept(fields) return max_age == 0 or tonumber(fields[2]) >= tonumber(at) - max_age end
    -- One ZADD of many ids is much quicker than one for each. unindexed has the scores and members that wait for it.
    local unindexed = {}
    local function index_ids()
      if #unindexed == 0 then return end
      call('ZADD', ids_key, unpack(unindexed))
      for n = #unindexed, 1, -1 do unindexed[n] = nil end
    end
    repeats = ''
    for i = first_record, #ARGV, 3 do
      local class, unique, id, data = class_of(i), is_unique(i), ARGV[i + 1], ARGV[i + 2]
      if unique or #unindexed >= 512 then index_ids() end
      if unique and find_entry(1, id, 0, is_kept) then
        repeats, ciphertext, hold = repeats .. decimal((i - first_record) / 3 + 1) .. ',', nil, false
      else
        head = head + 1
        seq, count[class], bytes[class], unsaved[class] = decimal(head), count[class] + 1, bytes[class] + #data, true
        trim_records, trim_bytes = trim_records + 1, trim_bytes + #data
        call('XADD', streams[class], seq .. '-0', 'at', at, 'id', id, 'data', data, 'call', new_epoch)
        if id ~= '' then
          unindexed[#unindexed + 1] = '0'
          unindexed[#unindexed + 1] = id_member(id, seq)
        end
        if #ARGV[i] > 1 then
          local key = string.sub(ARGV[i], 3)
          values.remove(key)
          if string.sub(ARGV[i], 2, 2) == '+' then values.set(key, data) end
        end
      end
    end
    index_ids()
    if values then values.evict() end
    local result = writer_id .. ' ' .. batch .. ' ' .. (seq or decimal(head)) .. ' ' .. epoch .. ' ' .. repeats
    local needs_trim, is_held = trim_and_save(ciphertext, hold, writer_field, result)
    local out = new_reply(needs_trim, head)
    table.insert(out, repeats)
    if is_held then table.insert(out, held) end
    return out
  end)
end

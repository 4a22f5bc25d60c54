-- The retention operation saves a retention with the log. Its arguments are the retention, and whether it replaces
-- one that is saved already. It adds a field to the reply: the retention that was saved before, or an empty one.
if operation == 'retention' then
  return respond(function()
    local wanted, replace = ARGV[first_argument], ARGV[first_argument + 1] == 'true'
    local f = call('HMGET', state_key, 'format', 'retention')
    local previous = f[2]
    if previous ~= wanted and (replace or not previous) and (f[1] or '1') == '1' then call('HSET', state_key, 'retention', wanted) end
    load()
    save()
    local out = new_reply(false, 0)
    table.insert(out, previous or '')
    return out
  end)
end

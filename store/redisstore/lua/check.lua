-- The check operation adds five fields to the reply: the error that an append would get, the error from PUBLISH, the
-- replication id, the output of INFO memory, and the retention's bytes. Each is empty if there is none.
if operation == 'check' then
  return respond(function()
    load()
    save() -- but no trim, after whose write Redis would accept the next ones even with its memory full
    local can_append, append_error = pcall(function()
      call('ZADD', ids_key, 'XX', '0', '')
      probe_trim(call)
      call('XADD', probe_key, 'MAXLEN', 0, '*', 'trial', '')
    end)
    local published, memory = publish(epoch .. ' ' .. decimal(head)), redis.pcall('INFO', 'memory')
    local out = new_reply(false, 0)
    table.insert(out, not can_append and append_error or '')
    table.insert(out, type(published) == 'table' and published.err or '')
    table.insert(out, server)
    table.insert(out, type(memory) == 'string' and memory or '')
    table.insert(out, decimal(max_bytes))
    return out
  end)
end

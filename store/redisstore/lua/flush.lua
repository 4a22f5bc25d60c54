-- The flush operation sends the announcements that are held back.
if operation == 'flush' then
  return respond(function()
    load()
    if unsaved[4] then
      save()
    elseif held ~= '' then
      publish(held)
      call('HSET', state_key, 'held', '')
    end
    return new_reply(false, 0)
  end)
end

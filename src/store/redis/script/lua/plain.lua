-- A shortcut through the rest of this script, with the same result, for the usual batch: checks on
-- one GCRA, token bucket or fixed window each. It comes first because merely defining the general
-- functions takes longer than this does. See plain.rs for the input.
--
-- It returns the time and the values as they were read. If a key holds anything else, it has
-- written nothing and falls through.

if ARGV[2] then
  local plan, call, format, match, byte = ARGV[2], redis.call, string.format, string.match, string.byte
  local now, margin_ms, next_shape = struct.unpack('<dd', plan, 2 * #KEYS + 1)
  if now == 0 then
    local time = call('TIME')
    now = time[1] * 1e6 + time[2]
  end
  -- For a lone key GET is quicker, and tells a key of another type from an absent one.
  local now_text, count_of_keys = format('%d', now), #KEYS
  local values = count_of_keys == 1 and { redis.pcall('GET', KEYS[1]), now } or call('MGET', unpack(KEYS))
  -- Sized for a lone check, since growing a table is slow.
  local writes, written, shape, absent = { false, false, false }, 0, 0, nil
  local head, is_gcra, full, gain, period, cost

  -- A 32-bit build cannot format the time with %d.
  local usual = #now_text == 16 and (count_of_keys > 1 or type(values[1]) ~= 'table')
  for i = 1, usual and count_of_keys or 0 do
    local wanted, count = byte(plan, 2 * i - 1, 2 * i)
    if wanted ~= shape then
      shape = wanted
      is_gcra, full, gain, period, cost = struct.unpack('<ddddd', plan, next_shape + 40 * (shape - 1))
      head, is_gcra = ARGV[2 + shape], is_gcra == 1
    end
    local at, used = now, 0
    if values[i] then
      local stored_head, at_text, used_text = match(values[i], '^([^ ]+) (%d+) (%d+) 0;$')
      at, used = stored_head == head and at_text + 0, used_text and used_text + 0
      if not at or at > now or used >= 1e15 then
        usual = false
        break
      end
      if is_gcra then
        at, used = now, used - (now - at) * gain
      else
        local whole = (now - at) - math.fmod(now - at, period)
        at, used = at + whole, used - whole / period * gain
      end
      if used <= 0 then
        at, used = now, 0
      end
    elseif count_of_keys > 1 then
      absent = absent or {}
      absent[#absent + 1] = KEYS[i]
    end

    if used + cost <= full then
      used = used + cost * (count == 1 and 1 or math.min(count, math.floor((full - used) / cost)))
      local ttl = (is_gcra and used / gain or at - now + math.ceil(used / gain) * period) / 1000 + margin_ms
      writes[written + 1] = KEYS[i]
      writes[written + 2] = format('%s %s %d 0;', head, at == now and now_text or format('%d', at), used)
      writes[written + 3] = format('%d', ttl < 1e13 and ttl or 1e13)
      written = written + 3
    end
  end

  if usual and not (absent and call('EXISTS', unpack(absent)) > 0) then
    for i = 1, written, 3 do
      call('SET', writes[i], writes[i + 1], 'PX', writes[i + 2])
    end
    values[count_of_keys + 1] = now
    return values
  end
end


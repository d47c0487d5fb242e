-- A shortcut for plain keys (see plain.rs), with the same result as the rest of the script. It
-- builds no tables, and it comes first because merely defining the rest takes longer than it does.

-- Charges up to `passes` checks to the limit at `position` in the plan and to those after it, whose
-- cells start at `from` in `value`. It takes arguments in place of upvalues, which every run of
-- the script would have to allocate.
--
-- Returns how many checks passed, the new cells, and how long they matter. Returns nothing if the
-- value holds anything unusual: other limits, a block, a huge usage or a time in the future.
local function charge_plain(plan, position, passes, value, from, now, now_text)
  local head, full, gain, period, cost, is_gcra, is_last, next_position =
    struct.unpack(PLAN_LIMIT, plan, position)

  local at = now
  local used = 0
  if from <= #value then
    local stored_head, at_text, used_text, next_cell =
      value:match('^([^ ]+) (%d+) (%d+) 0;()', from)
    if stored_head ~= head then
      return
    end
    at = at_text + 0
    used = used_text + 0
    from = next_cell
    if at > now or used >= SMALL then
      return
    end
    -- GCRA is a bucket that steps every microsecond.
    local elapsed = now - at
    if is_gcra == 0 then
      elapsed = elapsed - math.fmod(elapsed, period)
    end
    at = at + elapsed
    used = used - elapsed / period * gain
    if used <= 0 then
      at = now
      used = 0
    end
  end

  if used + passes * cost > full then
    passes = math.floor((full - used) / cost)
  end
  local later_cells = ''
  local lifetime = 0
  if is_last == 0 then
    passes, later_cells, lifetime =
      charge_plain(plan, next_position, passes, value, from, now, now_text)
  elseif from <= #value then
    return
  end
  if not passes or passes <= 0 then
    return passes
  end

  used = used + passes * cost
  local steps = used / gain
  if is_gcra == 0 then
    steps = math.ceil(steps)
  end
  local idle_in = at - now + steps * period
  if idle_in > lifetime then
    lifetime = idle_in
  end
  local at_text = at == now and now_text or string.format('%d', at)
  local cells = head .. ' ' .. at_text .. ' ' .. string.format('%d', used) .. ' 0;' .. later_cells
  return passes, cells, lifetime
end

-- The indexes of the state keys that are left to the rest of the script, if any.
local general_keys

do
  local now_text = format('%d', now)
  -- On a 32-bit build, %d is too narrow.
  local can_format = #now_text == 16
  local next_key = plan_keys
  for index = 1, state_count do
    local position, count, passes, cells, lifetime
    position, count, next_key = struct.unpack(PLAN_KEY, plan, next_key)
    local value = reply[index]
    if count > 0 and can_format then
      passes, cells, lifetime = charge_plain(plan, position, count, value or '', 1, now, now_text)
    end

    local is_done = passes ~= nil
    if cells then
      local ttl = lifetime / 1000 + margin_ms
      local ttl_text = format('%d', ttl < MAX_TTL_MS and ttl - ttl % 1 or MAX_TTL_MS)
      if value then
        call('SET', KEYS[index], cells, 'PX', ttl_text)
      else
        -- MGET shows a key of another type as absent.
        is_done = call('SET', KEYS[index], cells, 'PX', ttl_text, 'NX')
      end
    end
    if not is_done then
      general_keys = general_keys or {}
      general_keys[#general_keys + 1] = index
    end
  end
end

if not general_keys and not ARGV[2] then
  return reply
end


-- Calendar limits, as in src/algorithm/calendar_window.rs. Each is stored as the fixed window that
-- it is now, with the real start and length.

local function with_period(limit, period)
  return decode_limit(limit.head:match('^.*,') .. text(period))
end

-- Gives a share that has `boundaries` its `window_start`, and a limit of that window's length.
-- Returns false if the time is in none of its windows.
local function choose_window(share)
  local boundaries = share.boundaries
  for i = 1, #boundaries - 1 do
    local start = floor(boundaries[i]) * 1000000
    local finish = floor(boundaries[i + 1]) * 1000000
    if start <= now and now < finish then
      share.window_start = start
      share.limit = with_period(share.limit, finish - start)
      return true
    end
  end
  return false
end

-- The cell for the share's window: `old` itself if that is the one, or else a new one.
local function take_over(old, share)
  local limit = share.limit
  local start = share.window_start
  if not old or old.limit.algorithm ~= 'fixed_window' then
    return new_cell(limit, start, 0, 0)
  end
  -- A clock that is a little behind does not open the earlier window again.
  if old.at > now then
    limit = with_period(limit, old.limit.period)
    start = old.at
  end
  if old.limit == limit and old.at == start then
    return old
  end

  local old_end = old.at + old.limit.period
  local carried = 0
  if old_end > now then
    carried = old.used
  elseif old_end >= start then
    carried = subtract(old.used, old.limit.capacity)
  end
  return new_cell(limit, start, least(carried, limit.capacity), old.blocked_until)
end


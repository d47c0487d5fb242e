-- The changes of state in src/algorithm, and no more: the client works out every figure.
--
-- A cell is { meter, at, used, blocked_until, log }. A meter's kind is g (GCRA), t (token bucket),
-- f (fixed window), w (sliding window) or s (slots).

local MAX_USED, MAX_BUCKETS, MAX_SKEW = '4000000000000000000', 64, 15e6
local meters = {}

-- Nil if `head` is not one that this format knows.
local function meter_of(head)
  local meter = meters[head]
  if meter then
    return meter
  end
  local id, kind, capacity, gain, period = head:match('^([^,]+),([gtfws]),([1-9]%d*),([1-9]%d*),([1-9]%d*)$')
  if not id or #capacity > 19 or #gain > 19 or #period > 16 then
    return nil
  end
  capacity = number(capacity)
  local scale = kind == 'g' and number(period) or 1
  meter = {
    head = head, id = id, kind = kind, capacity = capacity, gain = number(gain),
    period = tonumber(period), scale = scale, full = multiply(capacity, scale),
  }
  meters[head] = meter
  return meter
end

-- Moves a cell onto a clock that has been set back.
local function rewind(cell, by)
  cell.at, cell.blocked_until = cell.at - by, math.max(cell.blocked_until - by, 0)
  for _, bucket in ipairs(cell.log or {}) do
    bucket[1] = math.max(bucket[1] - by, 0)
  end
end

local function advance(cell, now)
  if cell.at > now + MAX_SKEW then
    rewind(cell, cell.at - now)
  end
  local meter = cell.meter
  local kind, elapsed = meter.kind, now - cell.at
  if kind == 'g' then
    if elapsed > 0 then
      cell.used = cell.used ~= 0 and subtract(cell.used, multiply(elapsed, meter.gain)) or 0
      cell.at = now
    end
    return
  elseif kind == 'w' then
    local log = cell.log
    while log[1] and log[1][1] + meter.period <= now do
      cell.used = subtract(cell.used, table.remove(log, 1)[2])
    end
  elseif cell.used ~= 0 and elapsed >= meter.period then
    local whole = elapsed - math.fmod(elapsed, meter.period)
    cell.used = subtract(cell.used, multiply(whole / meter.period, meter.gain))
    cell.at = cell.at + whole
  end
  if (kind == 'w' or cell.used == 0) and cell.at < now then
    cell.at = now
  end
end

local function fits(cell, amount)
  local meter = cell.meter
  return subtract(add(cell.used, multiply(amount, meter.scale)), meter.full) == 0
end

local function available(cell)
  return subtract(cell.meter.capacity, divide_up(cell.used, cell.meter.scale))
end

local function same_bucket(meter, one, other)
  local width = math.max(floor(meter.period / 32), 1)
  return one - math.fmod(one, width) == other - math.fmod(other, width)
end

local function charge(cell, amount)
  local meter, before = cell.meter, cell.used
  local used = add(before, multiply(amount, meter.scale))
  if used + 0 >= SMALL then
    used = least(used, multiply(MAX_USED, meter.scale))
  end
  cell.used = used
  if meter.kind == 'w' and used ~= before then
    local log = cell.log
    local last, added = log[#log], subtract(used, before)
    if last and (#log >= MAX_BUCKETS or same_bucket(meter, last[1], cell.at)) then
      log[#log] = { cell.at, add(last[2], added) }
    else
      log[#log + 1] = { cell.at, added }
    end
  end
end

-- Takes up to `amount` from a sliding window's buckets, starting at the newest or the oldest.
local function take_from_log(cell, amount, newest_first, charged_at)
  local log, kept = cell.log, {}
  for turn = 1, #log do
    local bucket = log[newest_first and #log + 1 - turn or turn]
    local spent = bucket[2]
    if not charged_at or same_bucket(cell.meter, bucket[1], charged_at) then
      local taken = least(amount, spent)
      amount, spent, cell.used = subtract(amount, taken), subtract(spent, taken), subtract(cell.used, taken)
    end
    if spent ~= 0 then
      table.insert(kept, newest_first and 1 or #kept + 1, { bucket[1], spent })
    end
  end
  cell.log = kept
end

-- With `charged_at` and `peak`, gives back only what time has not given back already.
local function credit(cell, amount, charged_at, peak)
  local meter = cell.meter
  if meter.kind == 'w' then
    return take_from_log(cell, amount, true, charged_at)
  end
  amount = multiply(amount, meter.scale)
  if charged_at and meter.kind == 'f' then
    amount = charged_at < cell.at and 0 or amount
  elseif charged_at then
    local steps = math.max(cell.at - charged_at, 0)
    steps = meter.kind == 't' and divide_up(steps, meter.period) or steps
    amount = least(amount, subtract(multiply(peak, meter.scale), multiply(steps, meter.gain)))
  end
  cell.used = subtract(cell.used, amount)
end

local function new_cell(meter, at, used, blocked_until)
  return { meter = meter, at = at, used = used, blocked_until = blocked_until, log = meter.kind == 'w' and {} }
end

-- A new cell for `meter`, with the usage of `old` if the algorithm is the same.
local function switched(old, meter)
  if old.meter.kind ~= meter.kind then
    return new_cell(meter, 0, 0, 0)
  end
  local cell = new_cell(meter, old.at, old.used, old.blocked_until)
  if meter.kind == 'w' then
    cell.log = old.log
    take_from_log(cell, subtract(old.used, meter.capacity), false)
  else
    cell.used = multiply(least(divide_up(old.used, old.meter.scale), meter.capacity), meter.scale)
  end
  return cell
end

-- Roughly when the cell stops mattering. The margin on every TTL covers the error.
local function idle_at(cell)
  local meter, at = cell.meter, 0
  if meter.kind == 'g' then
    at = cell.at + cell.used / meter.gain
  elseif meter.kind == 'w' then
    at = cell.log[1] and cell.log[#cell.log][1] + meter.period or 0
  elseif cell.used ~= 0 then
    at = cell.at + divide_up(cell.used, meter.gain) * meter.period
  end
  return at > cell.blocked_until and at or cell.blocked_until
end

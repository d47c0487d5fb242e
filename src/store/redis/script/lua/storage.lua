-- Reads and writes keys in storage format 1 (docs/redis.md). Each key is read once, on first use,
-- and written once, at the end.

local MAX_TTL_MS = 1e13

-- A list of cells, or false if the value is not in this format.
local function decode(value)
  local cells, from = {}, 1
  while from <= #value do
    local head, at, used, blocked_until, log, next = value:match('^([^ ]+) (%d+) (%d+) (%d+)([ %d]*);()', from)
    local meter = head and #at <= 16 and #used <= 40 and #blocked_until <= 16 and meter_of(head)
    if not meter then
      return false
    end
    local cell = new_cell(meter, tonumber(at), number(used), blocked_until == '0' and 0 or tonumber(blocked_until))
    if cell.log then
      for last, amount in log:gmatch(' (%d+) (%d+)') do
        if #last > 16 or #amount > 19 then
          return false
        end
        cell.log[#cell.log + 1] = { tonumber(last), number(amount) }
      end
    end
    cells[#cells + 1], from = cell, next
  end
  return cells
end

local function encode(cell, now)
  local line = cell.meter.head .. ' ' .. text(cell.at) .. ' ' .. text(cell.used) .. ' '
    .. (cell.blocked_until > now and text(cell.blocked_until) or '0')
  if cell.log then
    local parts = { line }
    for i, bucket in ipairs(cell.log) do
      parts[i + 1] = text(bucket[1]) .. ' ' .. text(bucket[2])
    end
    line = table.concat(parts, ' ')
  end
  return line .. ';'
end

-- The stored values of the first `count` keys, and their cells (false for a bad key).
local function read_accounts(count)
  if count == 0 then
    return {}, {}
  end
  local values, accounts, absent = redis.call('MGET', unpack(KEYS, 1, count)), {}, {}
  for i = 1, count do
    accounts[i] = decode(values[i] or '')
    if not values[i] then
      absent[#absent + 1] = KEYS[i]
    end
  end
  -- MGET shows a key of another type as absent, and SET would overwrite it.
  if absent[1] and redis.call('EXISTS', unpack(absent)) > 0 then
    for i = 1, count do
      if not values[i] and redis.call('EXISTS', KEYS[i]) == 1 then
        accounts[i] = false
      end
    end
  end
  return values, accounts
end

local function write_account(key, cells, now, margin_ms)
  local value, last = '', now
  for i = 1, #cells do
    local cell = cells[i]
    if cell.used ~= 0 or cell.blocked_until > now then
      local idle = idle_at(cell)
      if idle + margin_ms * 1000 > now then
        value, last = value .. encode(cell, now), idle > last and idle or last
      end
    end
  end
  if value == '' then
    return redis.call('DEL', key)
  end
  local ttl = floor((last - now) / 1000) + margin_ms
  redis.call('SET', key, value, 'PX', text(ttl < MAX_TTL_MS and ttl or MAX_TTL_MS))
end

-- The live leases under `key`, or false for a bad key.
local function read_leases(key, now)
  local held = redis.pcall('ZCOUNT', key, '(' .. text(now), '+inf')
  return type(held) == 'number' and { key = key, held = held, changes = {} }
end

local function holds(leases, id, now)
  local changed = leases.changes[id]
  if changed ~= nil then
    return changed
  end
  return (tonumber(leases.held > 0 and redis.call('ZSCORE', leases.key, id) or 0) or 0) > now
end

-- Grants or renews a lease if `held`, and ends it if not. Returns whether it was held before.
local function set_lease(leases, id, held, now)
  local before = holds(leases, id, now)
  leases.held = leases.held + (held and 1 or 0) - (before and 1 or 0)
  leases.changes[id] = held
  return before
end

local function write_leases(leases, now, lease_ms, margin_ms)
  local key, expiry, granted, ended = leases.key, text(now + lease_ms * 1000), {}, {}
  for id, held in pairs(leases.changes) do
    if held then
      granted[#granted + 1] = expiry
      granted[#granted + 1] = id
    else
      ended[#ended + 1] = id
    end
  end
  if granted[1] then
    redis.call('ZADD', key, unpack(granted))
    redis.call('ZREMRANGEBYSCORE', key, '-inf', text(now))
    -- Another node may hold a longer lease.
    if redis.call('PTTL', key) < lease_ms + margin_ms then
      redis.call('PEXPIRE', key, text(lease_ms + margin_ms))
    end
  end
  if ended[1] then
    redis.call('ZREM', key, unpack(ended))
  end
end

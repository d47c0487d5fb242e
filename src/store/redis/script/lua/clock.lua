-- The fleet's time in milliseconds, for servers that refuse TIME.
--
-- The key holds the time at which it expires, so its value less its TTL is a clock that runs on
-- the server. ARGV[1] starts that clock if nobody has yet.

local DAY = 86400000
local expiry, ttl = tonumber(redis.call('GET', KEYS[1])), redis.call('PTTL', KEYS[1])
local now = expiry and ttl > 0 and expiry - ttl
if not now or not (now > 0 and now < 5e12) then
  now, ttl = tonumber(ARGV[1]), 0
end
if ttl < DAY / 2 then
  redis.call('SET', KEYS[1], string.format('%.0f', now + DAY), 'PX', string.format('%.0f', DAY))
end
return now

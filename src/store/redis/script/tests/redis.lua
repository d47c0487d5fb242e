-- Just enough of Redis to run the scripts under Lua 5.4. It speaks RESP on stdin and stdout.
--
-- The first argument says what `cjson` and `struct` make of a whole number: "integer" or "float".

local function whole(n)
  return arg[1] == 'float' and n + 0.0 or math.tointeger(n)
end

unpack = table.unpack

struct = {}
function struct.unpack(format, bytes, position)
  local fields = { string.unpack(format:gsub('s', 'z'), bytes, position) }
  for i, field in ipairs(fields) do
    if type(field) == 'number' then
      fields[i] = whole(field)
    end
  end
  return unpack(fields)
end

cjson = {}
-- Rewrites JSON as Lua, which is enough for strings without brackets or escapes.
function cjson.decode(json)
  local source = json:gsub('%[', '{'):gsub('%]', '}'):gsub('"([%a_]+)":', '%1=')
  local function convert(value)
    if type(value) == 'table' then
      for key, item in pairs(value) do
        value[key] = convert(item)
      end
    end
    return type(value) == 'number' and whole(value) or value
  end
  return convert(assert(load('return ' .. source))())
end

local function integer(text)
  return assert(text:match('^%d+$') and math.tointeger(text + 0), 'not an integer: ' .. text)
end

-- A string, or a sorted set as a table of scores.
local data = {}
local ttls = {}
local commands = {}

function commands.TIME()
  return { '1700000000', '0' }
end

function commands.GET(key)
  return type(data[key]) == 'string' and data[key]
end

function commands.MGET(...)
  local values = {}
  for i, key in ipairs({ ... }) do
    values[i] = commands.GET(key)
  end
  return values
end

function commands.EXISTS(...)
  local count = 0
  for _, key in ipairs({ ... }) do
    count = count + (data[key] and 1 or 0)
  end
  return count
end

function commands.SET(key, value, _, ttl, condition)
  if condition == 'NX' and data[key] then
    return false
  end
  data[key] = value
  ttls[key] = ttl and integer(ttl)
  return 'OK'
end

function commands.DEL(key)
  data[key] = nil
  ttls[key] = nil
end

function commands.PTTL(key)
  return ttls[key] or -1
end

function commands.PEXPIRE(key, ttl)
  ttls[key] = integer(ttl)
end

function commands.ZADD(key, score, member, ...)
  data[key] = data[key] or {}
  data[key][member] = integer(score)
  if ... then
    commands.ZADD(key, ...)
  end
end

function commands.ZREM(key, ...)
  for _, member in ipairs({ ... }) do
    (data[key] or {})[member] = nil
  end
end

function commands.ZSCORE(key, member)
  local score = (data[key] or {})[member]
  return score ~= nil and tostring(score)
end

function commands.ZCOUNT(key, above)
  local bound = integer(above:sub(2))
  local count = 0
  for _, score in pairs(data[key] or {}) do
    count = count + (score > bound and 1 or 0)
  end
  return count
end

function commands.ZREMRANGEBYSCORE(key, _, highest)
  for member, score in pairs(data[key]) do
    if score <= integer(highest) then
      data[key][member] = nil
    end
  end
end

local scripts = {}

function commands.LOAD(hash, source)
  scripts[hash] = assert(load(source, 'script'))
end

function commands.EVALSHA(hash, key_count, ...)
  KEYS = { unpack({ ... }, 1, integer(key_count)) }
  ARGV = { unpack({ ... }, #KEYS + 1) }
  return scripts[hash]()
end

redis = {}
function redis.call(name, ...)
  for _, argument in ipairs({ ... }) do
    assert(type(argument) == 'string', 'servers differ in how they spell a number')
  end
  return commands[name](...)
end
redis.pcall = redis.call

local function encode(value)
  if not value then
    return '$-1\r\n'
  elseif type(value) == 'string' then
    return '$' .. #value .. '\r\n' .. value .. '\r\n'
  elseif type(value) == 'number' then
    assert(math.type(value) == 'integer', 'a float in a reply')
    return ':' .. value .. '\r\n'
  end
  local parts = {}
  for i, item in ipairs(value) do
    parts[i] = encode(item)
  end
  return '*' .. #parts .. '\r\n' .. table.concat(parts)
end

for header in io.lines() do
  local words = {}
  for i = 1, tonumber(header:match('%d+')) do
    local length = tonumber(io.read():match('%d+'))
    words[i] = io.read(length + 2):sub(1, length)
  end
  io.write(encode(redis.call(unpack(words))))
  io.flush()
end

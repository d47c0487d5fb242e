-- Exact arithmetic on whole numbers of any size.
--
-- A number below SMALL is a Lua number, and a larger one is a string of digits. Lua's operators
-- read such a string approximately, which is enough to see that the slow path is needed.

local floor, format, tonumber = math.floor, string.format, tonumber
local SMALL = 1e15

local function number(digits)
  return #digits <= 15 and tonumber(digits) or digits
end

-- `tostring` and `..` keep 14 digits, and some Redis versions send 2e8 to commands as "2e+8".
-- %d is the faster, where the build is 64-bit.
local WHOLE = #format('%d', SMALL) == 16 and '%d' or '%.0f'
local function text(n)
  return type(n) == 'string' and n or format(WHOLE, n)
end

-- Long arithmetic on base 10^7 limbs, lowest first.
local function long(operator, a, b)
  local function limbs(n)
    local digits, list = text(n), {}
    for last = #digits, 1, -7 do
      list[#list + 1] = tonumber(digits:sub(math.max(last - 6, 1), last))
    end
    return list
  end
  local x, y, sums = limbs(a), limbs(b), {}
  for i = 1, #x + #y do
    sums[i] = operator == '*' and 0 or (x[i] or 0) + (operator == '+' and 1 or -1) * (y[i] or 0)
  end
  for i = 1, operator == '*' and #x or 0 do
    for j = 1, #y do
      sums[i + j - 1] = sums[i + j - 1] + x[i] * y[j]
    end
  end
  local digits, carry = '', 0
  for i = 1, #sums do
    local sum = sums[i] + carry
    carry = floor(sum / 1e7)
    digits = format('%07d', sum - carry * 1e7) .. digits
  end
  return carry < 0 and 0 or number(digits:match('^0*(%d+)$'))
end

local function add(a, b)
  local sum = a + b
  return sum < SMALL and sum or long('+', a, b)
end

local function multiply(a, b)
  local product = a * b
  return product < SMALL and product or long('*', a, b)
end

-- Stops at zero, so `subtract(a, b) == 0` means a <= b.
local function subtract(a, b)
  if a + 0 >= SMALL then
    return long('-', a, b)
  end
  local difference = a - b
  return difference > 0 and difference or 0
end

local function least(a, b)
  return subtract(a, b) == 0 and a or b
end

local function divide_up(a, b)
  if a + b < SMALL then
    return math.ceil(a / b)
  end
  local quotient = 0
  while a ~= 0 do
    -- Never an overestimate, so each round leaves a far smaller rest.
    local step = number(format('%.0f', math.max(floor(a / b * (1 - 1e-12)), 1)))
    quotient, a = add(quotient, step), subtract(a, multiply(step, b))
  end
  return quotient
end

-- Runs a batch of operations in order, as src/store/ledger.rs would. See program.rs for the input.
--
-- Returns the time, a verdict for each operation (y passed, h passed on a lease already held,
-- n refused, e bad key), the values as they were read, and each slot count that a check saw.

local program = cjson.decode(ARGV[1])
local now, lease_ms, margin_ms, account_count, shapes, operands = unpack(program)
if now == 0 then
  local time = redis.call('TIME')
  now = time[1] * 1e6 + time[2]
end

local values, accounts = read_accounts(account_count)
local lease_sets, verdicts, slot_counts, cursor = {}, {}, {}, 0

local function operand()
  cursor = cursor + 1
  return operands[cursor]
end

local function next_leases()
  local index = operand()
  if lease_sets[index] == nil then
    lease_sets[index] = read_leases(KEYS[account_count + index], now)
  end
  return lease_sets[index]
end

-- The cell for `meter`, brought up to now. For a peek, a changed limit gets a copy.
local function open(cells, meter, peeks)
  local index = 1
  while cells[index] and cells[index].meter.id ~= meter.id do
    index = index + 1
  end
  local cell = cells[index]
  if cell then
    cells.dirty = cells.dirty or (cell.at > now + MAX_SKEW and not peeks)
    advance(cell, now)
    if cell.meter == meter then
      return cell
    end
    cell = switched(cell, meter)
    cells.dirty = cells.dirty or not peeks
  else
    cell = new_cell(meter, 0, 0, 0)
  end
  advance(cell, now)
  if not peeks then
    cells[index] = cell
  end
  return cell
end

-- Scratch space of `decide`, by the position of a rule in its shape.
local rule_cells, rule_accounts, rule_leases = {}, {}, {}

local function decide(shape)
  local verb, amount, rules = shape[1], shape[2], shape[4]
  local peeks, sound, account = verb == 'peek', true, nil
  for i = 1, #rules do
    if rules[i][3] then
      account = accounts[operand()]
    end
    local leases = rules[i][1].kind == 's' and next_leases()
    rule_accounts[i], rule_leases[i] = account, leases
    sound = sound and account and (leases or rules[i][1].kind ~= 's')
    shape.takes_slots = shape.takes_slots or rules[i][1].kind == 's'
  end
  local id = shape.takes_slots and operand()
  if not sound then
    return 'e'
  end

  local need = verb == 'at_most' and least(amount, 1e6) or amount
  local verdict = shape[3] == 0 and 'y' or 'n'
  for i = 1, #rules do
    local meter, block, leases = rules[i][1], rules[i][2], rule_leases[i]
    local cell = open(rule_accounts[i], meter, peeks)
    local passes
    if leases then
      local others, slots = leases.held, floor(meter.capacity / 1e6 + 0.5)
      if holds(leases, id, now) then
        others, verdict = math.min(others, slots) - 1, verdict == 'n' and 'n' or 'h'
      end
      slot_counts[#slot_counts + 1], passes = others, others < slots
    else
      passes = fits(cell, rules[i][4] or need)
      if verb == 'at_most' and not rules[i][4] then
        amount = least(amount, available(cell))
      end
    end
    if cell.blocked_until > now then
      verdict = 'n'
    elseif not passes then
      verdict = 'n'
      if block > 0 and not peeks then
        cell.blocked_until, rule_accounts[i].dirty = now + block, true
      end
    end
    rule_cells[i] = cell
  end

  for i = 1, (verdict == 'n' or peeks) and 0 or #rules do
    if rule_leases[i] then
      set_lease(rule_leases[i], id, true, now)
    elseif (rules[i][4] or amount) ~= 0 then
      charge(rule_cells[i], rules[i][4] or amount)
      rule_accounts[i].dirty = true
    end
  end
  return verdict
end

local function adjust(shape)
  local verb, amount, charged_at, rules = unpack(shape)
  local cells = accounts[operand()]
  if not cells then
    return 'e'
  end
  for _, rule in ipairs(verb == 'surcharge' and rules or {}) do
    if rule[1].kind ~= 's' then
      charge(open(cells, rule[1]), amount)
      cells.dirty = true
    end
  end
  for _, cell in ipairs(verb ~= 'surcharge' and cells or {}) do
    local listed
    for _, rule in ipairs(rules) do
      listed = listed or rule[1].id == cell.meter.id and rule
    end
    local peak = verb == 'undo' and listed and number(listed[2])
    if peak or (verb == 'refund' and not listed) then
      advance(cell, now)
      credit(cell, amount, peak and charged_at, peak)
      cells.dirty = true
    end
  end
  return 'y'
end

local function manage(verb)
  if verb == 'release' or verb == 'renew' then
    local leases, id = next_leases(), operand()
    return not leases and 'e' or set_lease(leases, id, verb == 'renew', now) and 'y' or 'n'
  end
  local index = operand()
  -- A replica or a server out of memory fails the probe's write.
  if verb == 'probe' and accounts[index] then
    redis.call('SET', KEYS[index], '', 'PX', '1000')
  end
  accounts[index] = { dirty = true }
  return 'y'
end

for _, shape in ipairs(shapes) do
  shape[2] = number(shape[2])
  for _, rule in ipairs(shape[4]) do
    rule[1] = meter_of(rule[1])
    rule[4] = rule[4] and number(rule[4])
  end
end

while cursor < #operands do
  local shape = shapes[operand()]
  local verb, verdict = shape[1], nil
  if verb == 'take' or verb == 'at_most' or verb == 'peek' then
    verdict = decide(shape)
  elseif verb == 'refund' or verb == 'undo' or verb == 'surcharge' then
    verdict = adjust(shape)
  else
    verdict = manage(verb)
  end
  verdicts[#verdicts + 1] = verdict
end

for i = 1, account_count do
  local cells = accounts[i]
  if cells and cells.dirty then
    write_account(KEYS[i], cells, now, margin_ms)
  end
end
for i = 1, #lease_sets do
  if lease_sets[i] then
    write_leases(lease_sets[i], now, lease_ms, margin_ms)
  end
end

return { now, table.concat(verdicts), values, slot_counts }

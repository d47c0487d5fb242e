-- Runs the operations that the shortcut left, in order, as src/store/ledger would.

-- The verdicts, as in replay.rs.
local YES = 'y'
local YES_HELD_BEFORE = 'h'
local NO = 'n'
local BAD_KEY = 'e'
local NO_WINDOW = 'w'

-- Of the markers for a block on the whole key, and for the expiry of its prepaid credit.
local KEY_BLOCK_ID = 'b'
local CREDIT_EXPIRY_ID = 'p'

local program = ARGV[2] and cjson.decode(ARGV[2]) or { templates = {}, operands = {} }
general_keys = general_keys or {}
local cells_of = read_cells(general_keys)
local lease_sets = {}
local slot_counts = {}

local operands = program.operands
local operands_read = 0
local function next_operand()
  operands_read = operands_read + 1
  return operands[operands_read]
end

local function next_leases()
  local index = next_operand()
  if lease_sets[index] == nil then
    lease_sets[index] = read_leases(KEYS[state_count + index])
  end
  return lease_sets[index]
end

-- The cell of `limit`, not yet advanced. A peek gets a copy if the limit is new or has changed.
local function open(cells, limit, is_peek)
  local index = index_of(cells, limit.id)
  local cell = cells[index]
  if cell then
    local has_moved = follow_clock(cell)
    if not is_peek and (has_moved or cell.limit ~= limit) then
      cells.changed = true
    end
    if cell.limit == limit then
      return cell
    end
    cell = adopt(cell, limit)
  else
    cell = new_cell(limit, now, 0, 0)
  end
  if not is_peek then
    cells[index] = cell
  end
  return cell
end

-- The cell of a calendar's share, in the present window.
local function open_calendar(share, cells, is_peek)
  local index = index_of(cells, share.limit.id)
  local old = cells[index]
  local has_moved = old and follow_clock(old)
  local cell = take_over(old, share)
  forget_served_block(cell)
  if not is_peek then
    cells.changed = cells.changed or has_moved or (old ~= nil and cell ~= old)
    cells[index] = cell
  end
  return cell
end

-- Gives the share its `cell`, advanced to now, and notes where that stood before.
local function open_share(share, cells, is_peek)
  local is_calendar = share.window_start ~= nil
  local cell = is_calendar and open_calendar(share, cells, is_peek) or open(cells, share.limit, is_peek)
  share.cell = cell
  share.at_before = cell.at
  share.used_before = cell.used
  if not is_calendar then
    advance(cell)
  end
  return cell
end

local function is_key_blocked(cells, is_peek)
  local cell = cells[index_of(cells, KEY_BLOCK_ID)]
  return cell and open(cells, cell.limit, is_peek).blocked_until > now
end

-- Whether the share's lease set has room for `lease_id`. Tells the client how many slots are not
-- for it. A `waiter` leaves one for each node that is ahead of it.
local function has_slot(share, lease_id, waiter)
  local slots = floor(share.limit.capacity / ONE + 0.5)
  local others = share.leases.held
  share.was_held = is_held(share.leases, lease_id)
  if share.was_held then
    others = math.min(others, slots) - 1
  elseif waiter then
    others = others + nodes_ahead(share.cells, waiter)
  end
  slot_counts[#slot_counts + 1] = others
  return others < slots
end

-- Opens each share's cell, starts the blocks that are due, and returns what the limits say:
--
--   granted        how much of the amount they all have room for
--   lacks_quota    whether anything but a want of slots refuses the check
--   crowded_cells  the cells of the first key that has no free slot, if any
--   held_before    whether the lease is held already
local function examine(check, lease_id)
  local shares = check.shares
  local is_peek = check.mode == 'peek'
  local is_partial = check.mode == 'at_most'
  local needed = is_partial and least(check.amount, ONE) or check.amount
  local finding = { granted = check.amount, lacks_quota = check.is_barred, held_before = false }
  for i = 1, #shares do
    local share = shares[i]
    if share.starts_key and is_key_blocked(share.cells, is_peek) then
      finding.lacks_quota = true
    end
    local cell = open_share(share, share.cells, is_peek)

    local passes
    if share.leases then
      passes = has_slot(share, lease_id, check.waiter)
      finding.held_before = finding.held_before or share.was_held
      if not passes and not finding.crowded_cells then
        finding.crowded_cells = share.cells
      end
    else
      passes = fits(cell, share.cost or needed)
      finding.lacks_quota = finding.lacks_quota or not passes
      if is_partial and not share.cost then
        finding.granted = least(finding.granted, available(cell))
      end
    end

    if not passes and share.block > 0 and cell.blocked_until == 0 and not is_peek then
      cell.blocked_until = now + share.block
      -- It stays advanced, since a clock that steps back is noticed by the cell's time.
      share.at_before = cell.at
      share.used_before = cell.used
      share.cells.changed = true
    end
    if cell.blocked_until > now then
      finding.lacks_quota = true
    end
  end
  return finding
end

-- A waiter has a place only while slots are all that it lacks, or they would lie unused for it. And
-- it has only one, at the first crowded key, or two nodes could each wait for the other.
local function take_turns(check, finding)
  for _, share in ipairs(check.shares) do
    if share.leases and share.cells == finding.crowded_cells and not finding.lacks_quota then
      stay_in_line(share.cells, check.waiter)
    elseif share.leases then
      leave_line(share.cells, check.waiter)
    end
  end
end

-- Makes the charges of a check that `is_allowed`. A cell that gets none goes back to its own time,
-- as if it were not written.
local function conclude(check, lease_id, is_allowed, granted)
  local shares = check.shares
  local charges = is_allowed and check.mode ~= 'peek'
  for i = 1, #shares do
    local share = shares[i]
    local cell = share.cell
    local cost = share.cost or granted
    if charges and share.leases then
      grant_lease(share.leases, lease_id, share.was_held)
    elseif charges and cost ~= 0 then
      if check.lateness > 0 then
        backdate(cell, share.at_before, share.used_before, check.lateness)
      end
      charge(cell, cost)
      cell.blocked_until = 0
      share.cells.changed = true
    elseif not cell.log then
      cell.at = share.at_before
      cell.used = share.used_before
    end
  end
end

-- Charges every limit of every key, or none. Each share has been given its `cells` and `leases`.
local function decide(check, lease_id)
  local finding = examine(check, lease_id)
  local is_allowed = not finding.lacks_quota and not finding.crowded_cells
  if check.waiter then
    take_turns(check, finding)
  end
  conclude(check, lease_id, is_allowed, finding.granted)
  if not is_allowed then
    return NO
  end
  return finding.held_before and YES_HELD_BEFORE or YES
end

-- Notes a time in the cell of a marker, unless that has a later one.
local function mark(cells, id, time)
  local cell = open(cells, marker_limit(id))
  advance(cell)
  cell.blocked_until = math.max(cell.blocked_until, time)
  cells.changed = true
end

-- Grants credit as if it were spent at its expiry, if every limit has the room that it asks for.
local function prepay(check)
  local shares = check.shares
  for _, share in ipairs(shares) do
    share.cost = number(share.room)
  end
  if decide({ mode = 'peek', shares = shares }) == NO then
    return NO
  end
  for _, share in ipairs(shares) do
    share.cost = number(share.credit)
    if share.cost ~= 0 then
      postpone(open_share(share, share.cells), check.credit_life)
      if share.limit.algorithm == 'gcra' then
        mark(share.cells, CREDIT_EXPIRY_ID, now + check.credit_life)
      end
    end
  end
  return decide(check)
end

-- The share of `template` that concerns the same limit as `cell`, if any.
local function share_for(template, cell)
  for _, share in ipairs(template.shares) do
    if share.limit.id == cell.limit.id then
      return share
    end
  end
end

-- Each operation takes its template, reads all of its operands, and returns a verdict.
local operations = {}

function operations.check(check)
  local shares = check.shares
  local is_sound = true
  local cells
  for i = 1, #shares do
    local share = shares[i]
    if share.starts_key then
      cells = cells_of[next_operand()]
      is_sound = is_sound and cells
    end
    share.cells = cells
    if share.limit.algorithm == 'slots' then
      share.leases = next_leases()
      is_sound = is_sound and share.leases
    end
  end
  local lease_id = check.has_lease and next_operand()
  if not is_sound then
    return BAD_KEY
  elseif check.lacks_window then
    return NO_WINDOW
  elseif check.credit_life then
    return prepay(check)
  end
  return decide(check, lease_id)
end

function operations.adjust(adjustment)
  local cells = cells_of[next_operand()]
  if not cells then
    return BAD_KEY
  end
  if adjustment.lacks_window then
    return NO_WINDOW
  elseif adjustment.amount == 0 then
    return YES
  end
  if adjustment.change == 'block' then
    mark(cells, KEY_BLOCK_ID, now + adjustment.amount)
    return YES
  end
  if adjustment.change == 'surcharge' then
    for _, share in ipairs(adjustment.shares) do
      charge(open_share(share, cells), adjustment.amount)
      cells.changed = true
    end
    return YES
  end
  local marker = cells[index_of(cells, CREDIT_EXPIRY_ID)]
  local credit_expiry = marker and marker.blocked_until or 0
  for _, cell in ipairs(cells) do
    local share = share_for(adjustment, cell)
    -- A window that is over stays where it is, since a calendar may give the next.
    local has_ended = cell.limit.algorithm == 'fixed_window' and cell.at + cell.limit.period <= now
    if adjustment.change == 'undo' and share and not has_ended then
      advance(cell)
      credit(cell, adjustment.amount, share.charged_at, number(share.peak), credit_expiry)
      cells.changed = true
    elseif adjustment.change == 'refund' and not share then
      if not has_ended then
        advance(cell)
      end
      credit(cell, adjustment.amount)
      cells.changed = true
    end
  end
  return YES
end

function operations.forget()
  cells_of[next_operand()] = { changed = true }
  return YES
end

function operations.leave(leave)
  local cells = cells_of[next_operand()]
  if not cells then
    return BAD_KEY
  end
  leave_line(cells, leave.waiter)
  return YES
end

local function change_lease(change)
  local leases = next_leases()
  local id = next_operand()
  if not leases then
    return BAD_KEY
  end
  local was_held = is_held(leases, id)
  change(leases, id, was_held)
  return was_held and YES or NO
end

function operations.release()
  return change_lease(end_lease)
end

function operations.renew()
  return change_lease(grant_lease)
end

-- The checks on a plain key whose value was too unusual for the shortcut.
local function decide_plain(cells, position, count)
  local check = { mode = 'take', lateness = 0, shares = {} }
  repeat
    local head, _, _, _, cost, _, is_last, next_position = struct.unpack(PLAN_LIMIT, plan, position)
    local limit = decode_limit(head)
    local share = { limit = limit, cost = cost / limit.scale, block = 0, cells = cells }
    table.insert(check.shares, share)
    position = next_position
  until is_last == 1
  check.shares[1].starts_key = true
  for _ = 1, count do
    if decide(check) == NO then
      return
    end
  end
end

for _, index in ipairs(general_keys) do
  local position, count = struct.unpack(PLAN_KEY, plan, plan_keys + PLAN_KEY_BYTES * (index - 1))
  if not cells_of[index] then
    reply[index] = 0
  elseif count > 0 then
    decide_plain(cells_of[index], position, count)
  end
end

for _, template in ipairs(program.templates) do
  template.amount = template.amount and number(template.amount)
  for _, share in ipairs(template.shares or {}) do
    share.limit = decode_limit(share.head)
    share.cost = share.cost and number(share.cost)
    if share.boundaries and not choose_window(share) then
      template.lacks_window = true
    end
  end
end

local verdicts = {}
while operands_read < #operands do
  local template = program.templates[next_operand()]
  verdicts[#verdicts + 1] = operations[template.operation](template)
end

for _, index in ipairs(general_keys) do
  local cells = cells_of[index]
  if cells and cells.changed then
    write_cells(KEYS[index], cells)
  end
end
for index = 1, #lease_sets do
  if lease_sets[index] then
    write_leases(lease_sets[index], program.lease_ms)
  end
end

reply[state_count + 2] = table.concat(verdicts)
reply[state_count + 3] = slot_counts
return reply

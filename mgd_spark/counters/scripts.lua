-- The steps of ledger.py, as one script that Valkey or Redis runs atomically. ARGV[1] names the step, and ARGV[2] is
-- the caller's time. Lists of numbers come as packed doubles. A user's record is that of user_counts.py, and a
-- contract's is that of ledger.py.
local FLIGHT, HOLD, NEVER = 3, 4, 2 ^ 40
local EXPIRY, SHOWN, ELSEWHERE, REPORTED, REPORTED_AT, HELD, HOLDS = 1, 2, 3, 4, 5, 6, 7
local NOTE_SECONDS = 90 * 86400
local step, now = ARGV[1], tonumber(ARGV[2])

local function numbers(packed)
  local list = {}
  for place = 1, #packed, 8 do list[#list + 1] = struct.unpack('<d', packed, place) end
  return list
end

local function packed(list)
  local parts = {}
  for k, number in ipairs(list) do parts[k] = struct.pack('<d', number) end
  return table.concat(parts)
end

-- Expiry is relative to the caller's time, so that a replay of the past keeps its counts as long as the day itself did.
local function store(key, value, expiry)
  if expiry >= NEVER then
    redis.call('SET', key, value)
  elseif expiry > now then
    redis.call('SET', key, value, 'EX', math.ceil(expiry - now))
  else
    redis.call('DEL', key)
  end
end

local function update_user(key, record, changes)
  local rows, by_name = {}, {}
  for _, list in ipairs({ numbers(record:sub(9)), changes }) do
    for k = 1, #list, 4 do
      local name = struct.pack('<ddd', list[k], list[k + 1], list[k + 2])
      if not by_name[name] then
        by_name[name] = { key = list[k], expiry = list[k + 2], name = name, count = 0 }
        rows[#rows + 1] = by_name[name]
      end
      by_name[name].count = by_name[name].count + list[k + 3]
    end
  end
  table.sort(rows, function(a, b) return a.key < b.key end)
  local parts, expiry = {}, 0
  for _, row in ipairs(rows) do
    if row.count > 0 and row.expiry > now then
      parts[#parts + 1], expiry = row.name .. struct.pack('<d', row.count), math.max(expiry, row.expiry)
    end
  end
  record = struct.pack('<d', expiry) .. table.concat(parts)
  store(key, record, expiry)
  return record
end

-- A contract's holds stay packed, since a busy one has hundreds and each step touches only a few.
local function read_contract(key)
  local value = redis.call('GET', key) or string.rep('\0', 8 * (HOLDS - 1))
  local record = numbers(value:sub(1, 8 * (HOLDS - 1)))
  record.holds = value:sub(8 * (HOLDS - 1) + 1)
  return record
end

local function write_contract(key, record)
  store(key, packed(record) .. record.holds, record[EXPIRY])
end

local function change_holds(record, expiry, change)
  local holds, place = record.holds, 1
  while place < #holds and struct.unpack('<d', holds, place) > expiry do place = place + 16 end
  local count, rest = change, place
  if place < #holds and struct.unpack('<d', holds, place) == expiry then
    count, rest = struct.unpack('<d', holds, place + 8) + change, place + 16
  end
  if count >= 0 then
    record.holds = holds:sub(1, place - 1) .. (count > 0 and struct.pack('<dd', expiry, count) or '') .. holds:sub(rest)
    record[HELD] = record[HELD] + change
  end
end

-- Return whether each candidate's caps are reached just where the caller took them to be.
local function caps_agree(record, ends, caps, assumed)
  local rows, counts = numbers(record:sub(9)), {}
  for k = 1, #rows, 4 do
    local key, kind, expiry, count = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
    counts[key] = counts[key] or { 0, 0, 0, 0 }
    for window = 0, FLIGHT do
      if expiry > now and (kind == HOLD or (kind == window and (kind == FLIGHT or expiry == ends[window + 1]))) then
        counts[key][window + 1] = counts[key][window + 1] + count
      end
    end
  end
  for k = 1, #assumed do
    local key, hour, day, week, flight = struct.unpack('<ddddd', caps, 40 * k - 39)
    local own = counts[key]
    local reached = own ~= nil and (own[1] >= hour or own[2] >= day or own[3] >= week or own[4] >= flight)
    if reached ~= (assumed:byte(k) == 1) then return false end
  end
  return true
end

-- KEYS are the user and the chosen contracts. The answer is whether they are held, the user's record, and for each
-- contract its count with this ad and the time until which it is full.
local function hold(times, caps, assumed, limits)
  local seen, expiry = redis.call('GET', KEYS[1]) or string.rep('\0', 8), times[4]
  if not caps_agree(seen, times, caps, assumed) then return { 0, seen, '' } end
  local records, found, changes, held = {}, {}, {}, 1
  for k = 2, #KEYS do
    local key, demand, reported, reported_at, expires, capped = unpack(limits, 6 * k - 11, 6 * k - 6)
    local record = read_contract(KEYS[k])
    local size = #record.holds
    while size > 0 and struct.unpack('<d', record.holds, size - 15) <= now do
      record[HELD], size = record[HELD] - struct.unpack('<d', record.holds, size - 7), size - 16
    end
    record.holds, record[EXPIRY] = record.holds:sub(1, size), math.max(record[EXPIRY], expires)
    if reported_at > record[REPORTED_AT] then
      record[ELSEWHERE] = math.max(reported >= record[REPORTED] and record[ELSEWHERE] or 0, reported - record[SHOWN])
      record[REPORTED], record[REPORTED_AT] = reported, reported_at
    end
    local count, full_until = record[SHOWN] + record[ELSEWHERE] + record[HELD] + 1, -math.huge
    if count > demand then
      held, full_until = 0, size > 0 and struct.unpack('<d', record.holds, size - 15) or math.huge
    end
    records[k], found[k - 1] = record, struct.pack('<dd', count, full_until)
    if capped > 0 then
      for _, number in ipairs({ key, HOLD, expiry, 1 }) do changes[#changes + 1] = number end
    end
  end
  if held == 1 then
    for k = 2, #KEYS do
      change_holds(records[k], expiry, 1)
      write_contract(KEYS[k], records[k])
    end
    if #changes > 0 then seen = update_user(KEYS[1], seen, changes) end
  end
  return { held, seen, table.concat(found) }
end

-- KEYS[1] is a block of tokens.
local function is_first(bit, expiry)
  local first, seconds = redis.call('SETBIT', KEYS[1], bit, 1) == 0, math.ceil(expiry - now) + 1
  if redis.call('TTL', KEYS[1]) < seconds then redis.call('EXPIRE', KEYS[1], seconds) end
  return first
end

-- The other KEYS are the contract and the user. The answer is the user's record, or false for a repeat.
local function show(bit, token_expiry, hold_expiry, contract_expiry, changes)
  if not is_first(bit, token_expiry) then return false end
  local record = read_contract(KEYS[2])
  record[SHOWN], record[EXPIRY] = record[SHOWN] + 1, math.max(record[EXPIRY], contract_expiry)
  change_holds(record, hold_expiry, -1)
  write_contract(KEYS[2], record)
  for k = 1, #changes, 4 do  -- The flight may have grown since the token was made.
    if changes[k + 1] == FLIGHT then changes[k + 2] = changes[k + 2] + record[EXPIRY] - contract_expiry end
  end
  return #changes > 0 and update_user(KEYS[3], redis.call('GET', KEYS[3]) or '', changes) or ''
end

-- Replace a value with one that expires later, and let its key live as much longer.
local function outlast(key, before, value)
  local expiry, seconds = struct.unpack('<d', value), redis.call('TTL', key)
  if expiry >= NEVER or seconds < 0 then return redis.call('SET', key, value) end
  redis.call('SET', key, value, 'EX', seconds + 1 + math.ceil(expiry - struct.unpack('<d', before)))
end

-- KEYS are pairs of a contract and the note on its flight. The answer lists, from 0, those that may have been shown
-- under an earlier end.
local function longer_flights(expiries)
  local places = {}
  for k, expiry in ipairs(expiries) do
    local record, note = redis.call('GET', KEYS[2 * k - 1]), redis.call('GET', KEYS[2 * k])
    if record and not (note and struct.unpack('<d', note) >= expiry) then
      outlast(KEYS[2 * k - 1], record, struct.pack('<d', math.max(expiry, (struct.unpack('<d', record)))) .. record:sub(9))
      places[#places + 1] = k - 1
    end
  end
  return places
end

-- A note that is lost only costs one more look at the users, so it need not last as long as its flight.
local function note_flights(expiries)
  for k, expiry in ipairs(expiries) do redis.call('SET', KEYS[2 * k], struct.pack('<d', expiry), 'EX', NOTE_SECONDS) end
end

-- KEYS are users, and `pairs_of` has contracts' keys and the ends of their flights.
local function extend_users(pairs_of)
  local ends = {}
  for k = 1, #pairs_of, 2 do ends[pairs_of[k]] = pairs_of[k + 1] end
  for _, key in ipairs(KEYS) do
    local before = redis.call('GET', key) or ''
    local record = numbers(before)
    for k = 2, #record, 4 do
      if record[k + 1] == FLIGHT and ends[record[k]] then
        record[k + 2] = math.max(record[k + 2], ends[record[k]])
        record[1] = math.max(record[1], record[k + 2])
      end
    end
    if packed(record) ~= before then outlast(key, before, packed(record)) end
  end
end

if step == 'hold' then return hold(numbers(ARGV[3]), ARGV[4], ARGV[5], numbers(ARGV[6])) end
local given = numbers(ARGV[3])
if step == 'longer_flights' then return longer_flights(given) end
if step == 'extend_users' then return extend_users(given) end
if step == 'note_flights' then return note_flights(given) end
if step == 'click' then return is_first(given[1], given[2]) end
return show(given[1], given[2], given[3], given[4], numbers(ARGV[4]))

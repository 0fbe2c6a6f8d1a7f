-- Changes a written value in one step, on the terms that the sidecar's core has decided. written.rs has the format.
local name, edit, argument, ttl = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local floor, has_rule, now, position, write_id = ARGV[4], ARGV[5] == '1', ARGV[6], ARGV[7], ARGV[8]
local pending_until, new_basis, new_read_ms, new_latest_ms = ARGV[9], ARGV[10], ARGV[11], ARGV[12]
local oldest_read_ms, base_ttl, base = ARGV[13], ARGV[14], ARGV[15]

local format, at, is_firm, pending, read_ms, latest_ms =
  unpack(redis.call('HMGET', name, 'format', 'at', 'firm', 'pending', 'written_ms', 'latest_ms'))
is_firm = is_firm == '1'
local is_there = format == '1' and (
  not latest_ms or (tonumber(latest_ms) > tonumber(now) and tonumber(read_ms) > tonumber(oldest_read_ms))
)
local has_good_stamp = is_there and (
  (is_firm and not has_rule) or floor == 'any' or (at:sub(1, 16) == floor:sub(1, 16) and at:sub(17) >= floor:sub(17))
)
local is_live = has_good_stamp or (is_there and tonumber(pending) > tonumber(now))

-- The one place where an expiry is set. Zero is no TTL.
local function expire(ms)
  local left = latest_ms and math.max(tonumber(latest_ms) - tonumber(now), 1)
  if left and (ms == '0' or tonumber(ms) > left) then ms = string.format('%d', left) end
  if ms == '0' then redis.call('PERSIST', name) else redis.call('PEXPIRE', name, ms) end
end

-- Marks the value as pending under this write's id. The writer must then announce the change on the bus.
local function take_over(firm, ...)
  redis.call('HSET', name, 'firm', firm, 'id', write_id, 'pending', pending_until, ...)
end

local function create(value, firm, ms)
  redis.call('DEL', name)
  take_over(firm, 'format', 1, 'value', value, 'at', position, 'written_ms', now)
  latest_ms = new_basis ~= '' and new_latest_ms
  if latest_ms then redis.call('HSET', name, 'basis', new_basis, 'written_ms', new_read_ms, 'latest_ms', latest_ms) end
  expire(ms)
end

-- The fields of `EditReply`.
local function reply(done, must_announce, firm, count)
  local is_on_pending = is_live and not has_good_stamp and edit ~= 'set' and edit ~= 'keep'
  return { done, must_announce and 1 or 0, firm and 1 or 0, count or false, is_on_pending and 1 or 0 }
end

if edit == 'remove' then
  redis.call('DEL', name)
  return reply((is_live or base) and 1 or 0, true, is_firm)
elseif edit == 'set' then
  create(argument, 0, ttl)
  return reply(1, true, false)
elseif edit == 'keep' then
  create(argument, 1, ttl)
  return reply(1, not (is_live and is_firm), true)
elseif edit == 'add' then
  if is_live or base then return reply(0) end
  create(argument, 1, ttl)
  return reply(1, true, true)
elseif not (is_live or base) and edit ~= 'count' then
  return reply(0)
elseif edit == 'touch' then
  if not is_live then
    create(base, 0, ttl)
  elseif not is_firm then
    take_over(0, 'written_ms', latest_ms and read_ms or now)
  end
  expire(ttl)
  return reply(1, not (is_live and is_firm), is_live and is_firm)
end

if not is_live then create(base or 0, 1, base and base_ttl or ttl) end
local counted = redis.pcall('HINCRBY', name, 'value', argument)
if type(counted) == 'table' then
  if not is_live then redis.call('DEL', name) end
  return reply(-1)
end
if is_live and not is_firm then take_over(1) end
if redis.call('PTTL', name) == -1 then expire(ttl) end
-- As text, since Lua would round it.
return reply(1, not (is_live and is_firm), true, redis.call('HGET', name, 'value'))

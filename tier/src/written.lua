-- Changes a written value in one step. written.rs has the format, and the meaning of the arguments.
local name, edit, argument, ttl = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local floor, has_rule, now, position, write_id = ARGV[4], ARGV[5] == '1', ARGV[6], ARGV[7], ARGV[8]
local pending_until, base_ttl, base = ARGV[9], ARGV[10], ARGV[11]

local format, at, is_firm, pending = unpack(redis.call('HMGET', name, 'format', 'at', 'firm', 'pending'))
is_firm = is_firm == '1'
local is_live = format == '1' and (
  (is_firm and not has_rule) or floor == 'any' or tonumber(pending) > tonumber(now)
  or (at:sub(1, 16) == floor:sub(1, 16) and at:sub(17) >= floor:sub(17))
)

local function expire(ms)
  if ms == '0' then redis.call('PERSIST', name) else redis.call('PEXPIRE', name, ms) end
end

-- From here on it is this write's, which must announce it.
local function own(firm, ...)
  redis.call('HSET', name, 'firm', firm, 'id', write_id, 'pending', pending_until, ...)
end

local function create(value, firm, ms)
  redis.call('DEL', name)
  own(firm, 'format', 1, 'value', value, 'at', position, 'written_ms', now)
  expire(ms)
end

-- The reply: whether it was done, whether other pods must hear of it, whether it is firm, and a counter's value.
if edit == 'remove' then
  redis.call('DEL', name)
  return { (is_live or base) and 1 or 0, 1, is_firm and 1 or 0, false }
elseif edit == 'set' then
  create(argument, 0, ttl)
  return { 1, 1, 0, false }
elseif edit == 'add' then
  if is_live or base then return { 0, 0, 0, false } end
  create(argument, 1, ttl)
  return { 1, 1, 1, false }
elseif not (is_live or base) and edit ~= 'count' then
  return { 0, 0, 0, false }
elseif edit == 'touch' then
  if not is_live then create(base, 0, ttl) elseif not is_firm then own(0, 'written_ms', now) end
  expire(ttl)
  return { 1, (is_live and is_firm) and 0 or 1, (is_live and is_firm) and 1 or 0, false }
end

if not is_live then create(base or 0, 1, base and base_ttl or ttl) end
local counted = redis.pcall('HINCRBY', name, 'value', argument)
if type(counted) == 'table' then
  if not is_live then redis.call('DEL', name) end
  return { -1, 0, 0, false }
end
if is_live and not is_firm then own(1) end
if redis.call('PTTL', name) == -1 then expire(ttl) end
-- As text, since Lua would round it.
return { 1, (is_live and is_firm) and 0 or 1, 1, redis.call('HGET', name, 'value') }

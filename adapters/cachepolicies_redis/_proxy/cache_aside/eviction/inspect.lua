-- ARGV[1] is IDLETIME or FREQ for a survey, which does not count as a use of the keys, or else CHECK.
-- It returns a line for each key: its type, -1 if it has no TTL, its memory, and the figure of the survey.
-- For a string, CHECK gives its length for the memory, and ends with = and its first bytes, or with ! if the
-- login may not read them. If further arguments are the lines of an earlier CHECK, it deletes each key whose
-- line is still the same, and returns 1 for those and 0 for the rest.
local function ask(...)
    local reply = redis.pcall(...)
    return type(reply) ~= 'table' and reply or '?'
end

local results = {}
for place, key in ipairs(KEYS) do
    local kind, size, last = redis.call('TYPE', key).ok, nil, ''
    if ARGV[1] ~= 'CHECK' then
        last = ask('OBJECT', ARGV[1], key)
    elseif kind == 'string' then
        local head = redis.pcall('GETRANGE', key, 0, 31)
        size, last = redis.call('STRLEN', key), type(head) == 'string' and '=' .. head or '!'
    end
    local life = math.min(redis.call('PTTL', key), 0)
    local line = table.concat({kind, life, size or ask('MEMORY', 'USAGE', key), last}, ' ')
    if ARGV[2] then
        results[place] = line == ARGV[place + 1] and redis.call('UNLINK', key) or 0
    else
        results[place] = line
    end
end
-- One string is far quicker to read than many, and only a check's lines can hold a newline.
return ARGV[1] == 'CHECK' and results or table.concat(results, '\n')

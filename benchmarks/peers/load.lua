-- For wrk. The arguments are: reknit or etcd; put or get; the run; how many of its names to
-- get; how many gets went before; a file of tokens, which are used in turn.
-- A name is twelve digits, which etcd's JSON API can take as base64.

local store, work, run, names, sent, value
local tokens = {}
short = 0

local function random_text(size)
  local letters = {}
  for place = 1, size do letters[place] = string.char(math.random(65, 90)) end
  return table.concat(letters)
end

function init(arguments)
  store, work, run, names = arguments[1], arguments[2], arguments[3], tonumber(arguments[4])
  sent = tonumber(arguments[5])
  for token in io.lines(arguments[6]) do tokens[#tokens + 1] = { Authorization = "Bearer " .. token } end
  value = store == "reknit" and random_text(1024) or random_text(1364) .. "AA=="
end

function request()
  -- wrk asks for one request that it never sends, so number 1 may not be stored.
  sent = sent + 1
  local name = string.format("%04d%08d", run, work == "put" and sent or 2 + sent * 7919 % names)
  if store == "reknit" then
    local headers = tokens[1 + sent % #tokens]
    return wrk.format(work:upper(), "/api/v1/secrets/bench/" .. name, headers, work == "put" and value or nil)
  elseif work == "put" then
    return wrk.format("POST", "/v3/kv/put", headers, '{"key":"' .. name .. '","value":"' .. value .. '"}')
  end
  return wrk.format("POST", "/v3/kv/range", headers, '{"key":"' .. name .. '"}')
end

-- etcd answers 200 for a key that it does not have.
function response(_, _, body)
  if work == "get" and #body < 1024 then short = short + 1 end
end

local threads = {}
function setup(thread) table.insert(threads, thread) end

function done(summary, latency)
  local failed = threads[1]:get("short")
  for _, count in pairs(summary.errors) do failed = failed + count end
  print(string.format('{"requests":%d,"seconds":%f,"failed":%d,"p50":%f,"p99":%f}', summary.requests,
    summary.duration / 1e6, failed, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end

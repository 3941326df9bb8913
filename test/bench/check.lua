-- For wrk: counts every reply that has another status or size than the arguments say, and prints JSON.
local threads = {}

function setup(thread) table.insert(threads, thread) end

-- The URL and a header differ from call to call, so that no contestant gains by remembering the last.
local requests, turn = {}, 0

function init(args)
  wanted, size, wrong = tonumber(args[1]), tonumber(args[2]), 0
  for n = 1, 1000 do
    wrk.headers["X-Request-Id"] = "request-" .. n
    requests[n] = wrk.format(nil, wrk.path .. "?n=" .. n)
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, headers, body)
  if status ~= wanted or #body ~= size then wrong = wrong + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout
  for _, thread in ipairs(threads) do failed = failed + thread:get("wrong") end
  io.write(string.format('{"rate":%f,"median":%d,"p99":%d,"failed":%d}\n',
    summary.requests / summary.duration * 1e6, latency:percentile(50), latency:percentile(99), failed))
end

-- Prints wrk's totals as JSON. It takes three arguments after `--`: the size of the body to POST, or 0; the size
-- that each response must have, or 0 to not look; and the hosts to ask in turn, with commas between them.

local threads = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local upload, size = tonumber(args[1]), tonumber(args[2])
  if upload > 0 then
    wrk.method, wrk.body = "POST", string.rep("x", upload)
  end

  local requests, turn = {}, 0
  for host in args[3]:gmatch("[^,]+") do
    wrk.headers["Host"] = host
    table.insert(requests, wrk.format())
  end
  -- Without `request`, wrk builds one request and never calls Lua for it again.
  if #requests > 1 then
    request = function()
      turn = turn % #requests + 1
      return requests[turn]
    end
  end

  -- wrk copies every header and body into Lua once `response` exists, so timed runs go without.
  if size > 0 then
    response = function(status, _, body)
      if status ~= 200 or #body ~= size then
        wrong = wrong + 1
      end
    end
  end
end

function done(summary)
  local errors = 0
  for _, kind in ipairs({ "connect", "read", "write", "status", "timeout" }) do
    errors = errors + summary.errors[kind]
  end
  for _, thread in ipairs(threads) do
    errors = errors + thread:get("wrong")
  end
  print(string.format(
    '{"requests": %.0f, "bytes": %.0f, "errors": %.0f, "duration_us": %.0f}',
    summary.requests, summary.bytes, errors, summary.duration
  ))
end

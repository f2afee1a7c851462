-- Prints wrk's totals as JSON. After `--` it takes the least and the most bytes that a response's body may have, both
-- 0 to not look, and then one or more files. Each holds a whole request, and they are sent in turn.

local threads = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local least, most = tonumber(args[1]), tonumber(args[2])
  local requests, turn = {}, 0
  for position = 3, #args do
    local file = assert(io.open(args[position], "rb"))
    table.insert(requests, file:read("*a"))
    file:close()
  end

  -- Without `request`, wrk formats one request and never calls Lua for it again.
  wrk.format = function()
    return requests[1]
  end
  if #requests > 1 then
    request = function()
      turn = turn % #requests + 1
      return requests[turn]
    end
  end

  -- wrk copies every header and body into Lua once `response` exists, so timed runs go without.
  if most > 0 then
    response = function(status, _, body)
      if status ~= 200 or #body < least or #body > most then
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

# Parts are machined, then painted. Machining is slower, so the paint rack overflows only after a backlog upstream.
counters: {machining: 0, painting: 0}
limits:
  store: {usage: {machining: 1}, capacity: 50}
  rack: {usage: {painting: 1}, capacity: 25}
events:
  order: {rate: 1, change: {machining: 1}}
  machined:
    rate: 1.5
    per: machining
    servers: 1
    change: {machining: -1, painting: 1}
    on_block: {machining: -1}  # a part that finds the rack full is scrapped
    block_cost: 40
  painted: {rate: 2.8, per: painting, servers: 1, change: {painting: -1}}

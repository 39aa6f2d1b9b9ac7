# Ten sources send packets while they are on. With five or more on, the queue grows.
counters: {off: 10, on: 0, queue: 0}
limits:
  buffer: {usage: {queue: 1}, capacity: 150}
events:
  wake: {rate: 0.02, per: off, change: {off: -1, on: 1}}
  sleep: {rate: 0.08, per: on, change: {on: -1, off: 1}}
  packet: {rate: 0.22, per: on, change: {queue: 1}, block_cost: 1}
  transmit: {rate: 1, per: queue, servers: 1, change: {queue: -1}}

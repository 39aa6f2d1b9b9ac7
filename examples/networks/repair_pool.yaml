# Sixteen pumps and two repair crews; the plant needs eleven pumps. Rates are per day.
counters: {running: 16, broken: 0}
events:
  wear_out: {rate: 2e-4, per: running, change: {running: -1, broken: 1}}
  surge: {rate: 1e-6, change: {running: -2, broken: 2}}
  repair: {rate: 0.5, per: broken, servers: 2, change: {running: 1, broken: -1}}
targets:
  no_spare: {usage: {broken: 1}, at_least: 5}
  shutdown: {usage: {broken: 1}, at_least: 6, cost: 1e6}

# Two links in a row. Local calls use one of them, and a through call needs a circuit on both.
counters: {west: 0, east: 0, through: 0}
limits:
  west_link: {usage: {west: 1, through: 1}, capacity: 24}
  east_link: {usage: {east: 1, through: 1}, capacity: 22}
events:
  west_call: {rate: 2.5, change: {west: 1}, block_cost: 1, controlled: true}
  east_call: {rate: 2, change: {east: 1}, block_cost: 1, controlled: true}
  through_call: {rate: 0.75, change: {through: 1}, block_cost: 50, controlled: true}
  west_end: {rate: 1, per: west, change: {west: -1}}
  east_end: {rate: 1, per: east, change: {east: -1}}
  through_end: {rate: 0.5, per: through, change: {through: -1}}

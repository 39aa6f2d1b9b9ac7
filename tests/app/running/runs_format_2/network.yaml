counters: {jobs: 0}
limits: {room: {usage: {jobs: 1}, capacity: 12}}
events:
  arrive: {rate: 0.5, change: {jobs: 1}, block_cost: 20, controlled: true}
  leave: {rate: 1, change: {jobs: -1}}
targets:
  busy: {when: jobs >= 3}
  full: {when: jobs >= 12}
holding_costs: {jobs: 1}

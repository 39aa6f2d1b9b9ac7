# A second server costs 3 a job. When should it help, if the queue may be full only once in a million?
counters: {jobs: 0}
events:
  arrive: {rate: 1, change: {jobs: 1}}
  serve: {rate: 1.2, change: {jobs: -1}}
  help: {rate: 3, change: {jobs: -1}, cost: 3}
limits:
  room: {usage: {jobs: 1}, capacity: 14}
targets:
  full: {when: jobs >= 14}
decisions:
  standby: {rest: [], work: [help]}

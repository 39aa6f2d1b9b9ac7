# Twenty channels carry routine and emergency calls. Turning routine calls away early keeps room for the others.
counters: {routine: 0, emergency: 0}
limits:
  channels: {usage: {routine: 1, emergency: 1}, capacity: 20}
events:
  routine_call: {rate: 4, change: {routine: 1}, block_cost: 1, controlled: true}
  emergency_call: {rate: 1.2, change: {emergency: 1}, block_cost: 2000, controlled: true}
  routine_end: {rate: 1, per: routine, change: {routine: -1}}
  emergency_end: {rate: 0.8, per: emergency, change: {emergency: -1}}

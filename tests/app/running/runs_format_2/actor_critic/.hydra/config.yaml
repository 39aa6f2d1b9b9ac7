task: train
env:
  name: labyrinth
  rows: 3
  columns: 4
  wind: 0.5
  maze: null
policy:
  name: auto
estimator:
  name: cells
  particles: 64
critic:
  name: fitted
  capacity: 256
learner:
  name: actor_critic
  updates: 12
  batch: 64
rel_error: 0.2
max_seconds: null
max_events: null
seed: 0
backend: auto
device: cpu
threads: 1
resume: null
experiment: null
horizon: null
sensitivities: false

defaults:
  - _self_
  - env: mm1k_control
  - policy: auto
  - estimator: auto
  - critic: auto
  - learner: auto
  - task: train
  - experiment: null
  - override hydra/help: torchfv
  - override hydra/job_logging: none

rel_error: 0.05
horizon: null
sensitivities: false
constraints: {}
max_seconds: null
max_events: null
seed: 0
backend: auto
device: cpu
threads: null
resume: null

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
  # The run writes its own config, once it has found the input good.
  output_subdir: null
  job:
    name: torchfv
  job_logging:
    root: {level: WARNING}
  callbacks:
    folders:
      _target_: torchfv.app.callbacks.Folders

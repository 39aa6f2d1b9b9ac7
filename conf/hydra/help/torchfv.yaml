app_name: torchfv
header: torchfv estimates and controls rare, costly events in stochastic systems.
footer: Use --multirun to sweep, --config-dir for configs of your own, and --hydra-help for other flags.
template: |
  ${hydra.help.header}

  Usage: python train.py [key=value ...]    or, once installed, torchfv [key=value ...]

    (no keys)                                  learn the admission threshold of a queue
    task=estimate env=mm1k env.capacity=200    estimate a blocking probability of 3e-32
    task=estimate env.file=FILE                the same for your network, in YAML or the PRISM language
    task=reach horizon=T env.file=FILE         how likely it is to meet a target by time T
    env.file=FILE policy=linear                learn a policy for it
    env.file=FILE constraints.NAME=1e-9        the cheapest one that keeps a target so rare
    env.id=MountainCar-v0                      learn a Gymnasium task
    task=evaluate env=gamblers_ruin            find a value function and its gradient
    resume=FOLDER                              go on with a run that was stopped

  == Choices (group=choice) ==

  $APP_CONFIG_GROUPS

  == Keys (key=value), for the choices on this command line ==

  $CONFIG

  rel_error is the wanted half-width of the 95% interval over the value. A run with neither max_seconds nor
  max_events stops after 900 seconds. Options of a method are set as policy.theta=16.5 is.

  ${hydra.help.footer}

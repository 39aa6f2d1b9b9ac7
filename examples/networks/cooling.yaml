# Cooling is lost if the power fails, if both pumps are down, or if two of the three fans are.
# Rates are per day.
counters: {power: 0, pump_a: 0, pump_b: 0, fans: 0}
events:
  power_fails: {rate: 1.0e-5, when: not power, change: {power: 1}}
  pump_a_fails: {rate: 0.004, when: not pump_a, change: {pump_a: 1}}
  pump_b_fails: {rate: 0.004, when: not pump_b, change: {pump_b: 1}}
  fan_fails: {rate: 0.002 * (3 - fans), change: {fans: 1}}
  power_returns: {rate: 2, change: {power: -1}}
  pump_a_repaired: {rate: 0.5, change: {pump_a: -1}}
  pump_b_repaired: {rate: 0.5, change: {pump_b: -1}}
  fan_replaced: {rate: 1, change: {fans: -1}}
targets:
  no_cooling: {when: power or pump_a and pump_b or fans >= 2}

# python -m experiments.attitude --data DATA
output: outputs
epochs: 30
learning_rate: 0.25
# The recordings in a step of training, besides the copies without a magnetometer; and the most rows of each.
size: 64
steps: 12400
# Of each recording, for the score; all by default.
scored_steps: null
# The laboratories to leave out in turn; all by default.
held_out: null
# These stay at their start. The recordings are mostly of sound sensors, and would trade recovery for a little accuracy.
fixed: [first_bias, large_bias_by_seen, large_bias_evidence, heading_by_youth, youth_seconds, suspect_field, magnetometer_by_surprise]
start:
  gyroscope: 2.0e-07
  gyroscope_by_rate: 1.0e-06
  accelerometer: 3.0e-05
  bias: 1.0e-09
  velocity: 5.0e-06
  rest: 2.0e-07
  heading: 1.0e-07
  heading_by_rate: 1.0e-06
  magnetometer: 3.0e-06
  magnetometer_by_rate: 5.0e-06
  disturbance: 1.0e-04
  distrust_seconds: 0.3
  field_seconds: 10
  suspect_field: 0.1
  first_bias: 4.0e-04
  least_bias: 1.0e-07
  usual_bias: 3.0e-06
  small_bias_by_seen: 0.3
  large_bias_by_seen: 0.25
  large_bias_evidence: 7000
  first_force_bias: 8.0e-04
  force_bias: 3.0e-07
  first_scale: 2.0e-05
  first_clipped_share: 1
  accelerometer_by_jerk: 2.0e-03
  accelerometer_by_clipping: 0.03
  velocity_by_sway: 3
  lean_seconds: 2
  swing_seconds: 0.7
  sway_seconds: 60
  sway_share_at_rest: 1.0e-04
  first_sway: 3.0e-03
  first_sway_by_vigour: 0.02
  first_sway_seconds: 2
  tilt_by_lean: 0.3
  usual_lean: 5.0e-03
  usual_lean_by_sway: 0.2
  bias_by_creep: 0.02
  usual_creep: 1.0e-06
  usual_creep_by_tilt: 0.3
  creep_seconds: 5
  bias_by_steady_turn: 0.02
  first_drift: 1.0e-08
  first_turn_scale: 5.0e-06
  heading_by_bias: 5
  heading_by_lean: 1
  heading_by_doubt: 0.03
  heading_by_youth: 7.0e-03
  youth_seconds: 1.3
  drift_by_bias: 1.0e-04
  drift_by_doubt: 1.0e-05
  drift_by_ambiguity: 0.1
  bend: 3.0e-04
  bend_by_change: 0.1
  bend_renewal: 0.3
  renewal_by_doubt: 10
  magnetometer_by_unrest: 0.2
  magnetometer_by_novelty: 1.0e-04
  magnetometer_by_surprise: 0.3
  unrest_seconds: 50
  usual_doubt: 3.0e-03
  usual_doubt_by_unrest: 5
  doubt_seconds: 7

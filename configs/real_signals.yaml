# python -m experiments.real_signals --data DATA/signals
output: outputs
design: [chromatogram_hplc, current_ac, ecg_holter, flight_pressure, gaze_saccades_lund, irradiance_clouds,
  power_washing_machine, pressure_station, price_vix, seismogram_local_quake, spectrum_gamma, thrust_burn_only,
  thrust_static_fire, walk_foot_gyroscope, wind_speed]
held_out: [co2_weekly, flight_acceleration, glucose_cgm, ppg_pulse, river_discharge, temperature_sea,
  walk_foot_acceleration]

# python -m experiments.real_signals --data DATA/signals
output: outputs
design: [chromatogram_hplc, current_ac, ecg_holter, flight_pressure, gaze_saccades_lund, glucose_cgm,
  irradiance_clouds, power_washing_machine, pressure_station, price_vix, seismogram_local_quake, spectrum_gamma,
  temperature_sea, thrust_burn_only, thrust_static_fire, walk_foot_acceleration, walk_foot_gyroscope, wind_speed]
held_out: [co2_weekly, flight_acceleration, ppg_pulse, river_discharge]

# Two subjects, one run of blocks each, with head motion and a drawn rim.
# The 3D readout has the contrast of 7 T scans: flat when nulled, and else with bright CSF.
name: vasopipe demo (simulated)
subjects: 2
subject_sd_pct: 10
tissue: {t2star_wm: 0.02}
grid:
  shape: [48, 48, 6]
  oblique: [15, 0, 10]
noise:
  snr: 40
  bold_pct: 0.2
  drift_pct: 1
tasks:
  - name: tapping
    timing: acquisition-time
    sequence:
      gap: 1.2
      shots: 20
      flip_angle: 20
      efficiency: 0.85
      inversion_time: 0.951  # nulls blood under this readout
      echo_times: 0.025

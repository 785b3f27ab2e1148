# The demo: a head with a T1w image and one patch of cortex that responds. Nothing is drawn.
name: vasopipe head (simulated)
tissue: {t2star_wm: 0.02}
anatomy: {head: true}
grid:
  shape: [80, 88, 14]
  oblique: [0, -25, 0]
rim: null
rois: {patch: 0}
noise:
  snr: 40
  bold_pct: 0.05
  drift_pct: 1
tasks:
  - name: tapping
    timing: acquisition-time
    response: {scale: 0}
    roi_responses:
      patch: {scale: 1.5}
    sequence:
      gap: 1.2
      shots: 20
      flip_angle: 20
      efficiency: 0.85
      inversion_time: 0.951  # nulls blood under this readout
      echo_times: 0.025

# Three gyri respond, two are inhibited, and one is silent. Each group has an ROI mask.
name: Positive and negative responses (simulated)
rois:
  excited: [0, 1, 2]
  silent: [3]
  inhibited: [4, 5]
tasks:
  - name: checkerboard
    roi_responses:
      silent: {scale: 0}
      inhibited: {scale: -0.4}

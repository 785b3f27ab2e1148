"""Running nodes under Nipype, caching them and publishing their results. It knows no analysis."""

"""Speed and memory beside MRtrix3 and DIPY, with two threads or workers on each side."""

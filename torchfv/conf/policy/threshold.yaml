name: threshold

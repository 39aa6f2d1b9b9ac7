name: fv

name: control_variates

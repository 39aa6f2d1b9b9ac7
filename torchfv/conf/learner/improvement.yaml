name: improvement

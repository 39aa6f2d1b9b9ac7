name: policy_gradient

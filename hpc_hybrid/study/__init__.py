"""Many runs compared: every sampler on every grid."""

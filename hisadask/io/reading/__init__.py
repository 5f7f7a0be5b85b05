"""Any input as kelvin on a sound grid."""

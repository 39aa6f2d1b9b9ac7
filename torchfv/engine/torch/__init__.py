"""The torch backend: any simulator, any policy, any device."""

"""Job files: schema, quantities, loading structures, selections, template and preview."""

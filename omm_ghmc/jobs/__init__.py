"""The job file: its schema, the call that it stands for, its template, and the preview of what it would do."""

"""What an audit writes for a person to review: a page and a contact sheet."""

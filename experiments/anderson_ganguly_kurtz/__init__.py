"""Anderson, Ganguly and Kurtz: "Error analysis of tau-leap simulation methods"."""

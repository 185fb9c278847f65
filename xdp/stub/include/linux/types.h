/* Included by BCC, which needs nothing from it here. */

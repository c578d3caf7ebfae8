variant: cdg
cdg: {preset: background}

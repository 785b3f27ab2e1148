"""The works that a report's methods paragraph can cite."""

ABRAHAM_2014 = "Abraham A et al. (2014). Frontiers in Neuroinformatics 8:14."
GORGOLEWSKI_2011 = "Gorgolewski K et al. (2011). Frontiers in Neuroinformatics 5:13."
HUBER_2014 = "Huber L et al. (2014). Magnetic Resonance in Medicine 72:137–148."
HUBER_2015 = "Huber L (2015). Dissertation, Universität Leipzig."
MARQUES_2010 = "Marques JP et al. (2010). NeuroImage 49:1271–1281."
WAEHNERT_2014 = "Waehnert MD et al. (2014). NeuroImage 93:210–220."
WORSLEY_2002 = "Worsley KJ et al. (2002). NeuroImage 15:1–15."

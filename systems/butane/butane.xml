<ForceField>
  <!-- TraPPE's angle and torsion for united-atom alkanes, with harmonic bonds in place of its rigid ones. -->
  <AtomTypes>
    <Type name="CH3" class="C" element="C" mass="15.035"/>
    <Type name="CH2" class="C" element="C" mass="14.027"/>
  </AtomTypes>
  <Residues>
    <Residue name="BUT">
      <Atom name="C1" type="CH3"/>
      <Atom name="C2" type="CH2"/>
      <Atom name="C3" type="CH2"/>
      <Atom name="C4" type="CH3"/>
      <Bond atomName1="C1" atomName2="C2"/>
      <Bond atomName1="C2" atomName2="C3"/>
      <Bond atomName1="C3" atomName2="C4"/>
    </Residue>
  </Residues>
  <HarmonicBondForce>
    <Bond class1="C" class2="C" length="0.154" k="224262"/>
  </HarmonicBondForce>
  <HarmonicAngleForce>
    <Angle class1="C" class2="C" class3="C" angle="1.989675" k="519.654"/>
  </HarmonicAngleForce>
  <PeriodicTorsionForce>
    <Proper class1="C" class2="C" class3="C" class4="C"
            periodicity1="1" phase1="0" k1="2.95188"
            periodicity2="2" phase2="3.14159265359" k2="-0.566963"
            periodicity3="3" phase3="0" k3="6.57940"/>
  </PeriodicTorsionForce>
</ForceField>
